"""The Python side of an inclusion: laying it out, fitting it, saving it and explaining it."""
