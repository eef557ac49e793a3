"""The slack form: its scaling, its evaluation and the derivatives the user left out."""
