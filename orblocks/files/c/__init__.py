"""A sampled design as C99.

`modal_form` is what the code computes, `rounding` verifies the loop with the rounded coefficients, and `program`
gathers the two. `header`, `source` and `self_test` make the text of the files, and `writing` saves them.
"""
