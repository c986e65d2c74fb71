"""H2 regulation to zero dynamics (Ludeke and Iwasaki)."""
