"""A sampled design as C99.

`modal_form` is what the code computes, and `rounding` verifies the loop with the rounded coefficients. `program`
gathers all the numbers, and `writing` puts them into the C of `templates/`.
"""
