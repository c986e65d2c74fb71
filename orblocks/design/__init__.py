"""What the methods share, the designs that are made from designs, and a package for each family of methods."""
