"""Random scripts in MATLAB's notation. They lean on the corners: spaces, signs, shapes, ranges and indices."""

import random

NUMBERS = ["0", "1", "2", "3", "0.5", ".25", "2.", "1e-1", "1.5E+1", "4", "180", "90", "2i", "pi", "0.1", "1.9"]
FUNCTIONS = ["exp", "sin", "cos", "tan", "sinh", "cosh", "tanh", "abs", "sign", "sqrt", "log", "log10", "log2"]
FUNCTIONS += ["asin", "acos", "atan", "sind", "cosd", "tand", "deg2rad"]
OF_MATRICES = ["diag", "inv", "poly", "size", "length"]
OPERATORS = ["+", "-", "-", "*", "*", "/", "\\", "^", ".*", "./", ".^"]
START = "a = 2; v = [1 -2 3]; c = [4; 0.5; -6]; M = [2 1 0; -1 3 1; 0.5 0 -2]; z = [];"
NAMES = ["a", "v", "c", "M", "z"]


class Generator:
    def __init__(self, seed):
        self.random = random.Random(seed)
        self.pick = self.random.choice

    def space(self):
        return self.pick(["", "", " "])

    def index(self):
        return self.pick(["1", "2", "3", ":", ":", "1:2", "[3 1]", "[1; 1]", "2:-1:1", "[]", "[1 1]", "4", "3:2"])

    def indices(self):
        return f"({', '.join(self.index() for _ in range(self.pick([1, 2])))})"

    def size(self):
        return self.pick(["0", "1", "2", "3", "1, 3", "3, 1", "[1 3]", "0, 3", "size(v)"])

    def range(self):
        first, step = self.pick([0, 0.1, 1.8, -1, 2.3]), self.pick([0.1, 0.05, 1, -0.3, 0.7])
        return f"({first}:{step}:{round(first + self.pick([0, 1, 2, 2, 2.5, -1]) * step, 6)})"

    def rows(self, depth):
        columns, between = self.pick([1, 2, 3]), self.pick([" ", " ", ", ", ",", " ...\n "])
        rows = [between.join(self.expression(depth) for _ in range(columns)) for _ in range(self.pick([1, 1, 2]))]
        return "[" + self.pick([";", "; ", "\n", " % one\n"]).join(rows) + self.pick(["", "", " ", ";"]) + "]"

    def expression(self, depth):
        if depth <= 0:
            return self.pick(NUMBERS + NAMES * 3)

        def inner():
            return self.expression(depth - self.pick([1, 2]))

        return self.pick(
            [
                lambda: inner() + self.space() + self.pick(OPERATORS) + self.space() + inner(),
                lambda: inner() + self.pick(OPERATORS) + inner(),
                lambda: self.pick("-+") + self.space() + inner(),
                lambda: inner() + self.pick(["'", ".'", " '"]),
                lambda: f"({inner()})",
                lambda: self.rows(depth - 1 - self.pick([0, 1])),
                lambda: self.pick(NAMES) + self.pick(["", "", "", " "]) + self.indices(),
                lambda: f"{self.pick(FUNCTIONS)}({inner()})",
                lambda: f"{self.pick(OF_MATRICES)}({inner()})",
                lambda: f"{self.pick(['conv', 'blkdiag', 'atan2', 'diag', 'size'])}({inner()}, {inner()})",
                lambda: f"{self.pick(['eye', 'zeros', 'ones'])}({self.size()})",
                lambda: f"{inner()}:{inner()}",
                self.range,
            ]
        )()

    def script(self):
        """A script that ends by setting x."""
        value = self.expression(self.pick([1, 2, 2, 3]))
        if self.random.random() < 0.75:
            return f"{START}\nx = {value};\n"
        return f"{START}\nx = {self.pick(NAMES)};\nx{self.indices()} = {self.expression(self.pick([0, 0, 1]))};\n"
