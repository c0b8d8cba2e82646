"""Tables in files, as people save them: CSV, TSV, Parquet and xlsx in; CSV and Parquet out.

To fit, read a whole file. This settles each column's type::

    wanted = [Column("time", "non_negative"), Column("status", "flag"), Column("id", "group")]
    table = reading.read_table(path, wanted, rest=True)
    stored = schema.to_plain(table.columns)

To score, stream a file under the stored types::

    with writing.table_writer(output) as write:
        for chunk in reading.read_chunks(path, schema.from_plain(stored), id_column="id"):
            write(chunk.output({"risk": model.predict(chunk.frame)}))

A mistake in a file raises `errors.FileError`, a ValueError with a message for the user. It may
name the options --categorical, --numeric, --decimal, --encoding, --event-value, --sheet,
--drop-missing and --mark-bad-rows. A file that cannot be opened raises OSError. `errors` also
holds the limits.

`atomic`, `errors` and `schema` need only the standard library. `reading` and `writing` need the
extra ``cli``, so import them late. The other modules serve `reading`.
"""
