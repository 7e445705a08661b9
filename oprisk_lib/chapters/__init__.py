"""One module or folder for each chapter: its result, tables, figures, sentences and checks."""
