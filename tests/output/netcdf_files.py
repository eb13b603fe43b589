from heliomap.output.netcdf import writing_chunks


def write_fields(path, layout, fields):
    """Replace `path` with (lat, lon) fields: one record, or no time axis."""
    with writing_chunks(path, layout) as writer:
        for name in layout.variables:
            writer.put_field(name, 0, fields[name])
