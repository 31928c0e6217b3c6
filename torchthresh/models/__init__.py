"""One description of a model, `ModelSpec`; its four parts; and the table of named models."""
