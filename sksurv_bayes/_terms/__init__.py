"""Terms: each reads columns of a table, and makes one or more blocks of coefficients.

A formula and a transformer are two ways to ask for them. See methods/terms.md.
"""
