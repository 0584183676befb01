"""The file format of saved fits, and its migrations."""
