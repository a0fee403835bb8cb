"""Each option is one field of a frozen pydantic model.

The Python keyword, the command option, the instrument file's key and the stored setting all follow from that
field. The command line imports this package to print its help, so it loads nothing heavier than pydantic.
"""
