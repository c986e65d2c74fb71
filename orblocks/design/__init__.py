"""One module for each method: numbers in, a frozen and verified result out."""
