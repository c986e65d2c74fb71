"""The file formats, each read into one tree of variables. They know nothing of plants or designs."""
