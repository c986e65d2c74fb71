"""What a study shows: its figures, its block diagrams, its advice, and the HTML page that holds them."""
