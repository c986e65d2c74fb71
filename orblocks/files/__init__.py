"""Problems and designs from files and to files, by the file's ending."""
