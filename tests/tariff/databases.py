"""Runs exported SQL in DuckDB, and in the PostgreSQL server that MGLM_POSTGRES names.

Tables go in as Arrow, so that NaN, 32-bit floats and small integers reach the database as they are.
"""

import os

import duckdb
import numpy as np
import pandas as pd
import pyarrow as pa

POSTGRES = os.environ.get("MGLM_POSTGRES")
DATABASES = ["duckdb", "postgresql"] if POSTGRES else ["duckdb"]
_POSTGRES_TYPES = {
    pa.bool_(): "boolean",
    pa.int8(): "smallint",
    pa.int16(): "smallint",
    pa.int32(): "integer",
    pa.int64(): "bigint",
    pa.float32(): "real",
    pa.float64(): "double precision",
    pa.date32(): "date",
}


def rates_in(database, tariff, policies, zone="UTC"):
    """Return a frame of each response's rates, with NaN for NULL. `zone` is the connection's time zone."""
    table = policies if isinstance(policies, pa.Table) else pa.Table.from_pandas(policies, preserve_index=False)
    run = {"duckdb": _in_duckdb, "postgresql": _in_postgresql}[database]
    names, rows = run(tariff.to_sql("policies"), table, zone)
    responses = tariff.base.index.tolist()
    assert names == [*table.column_names, *(f"{name}_rate" for name in responses)]
    rates = [row[table.num_columns :] for row in rows]
    assert all(rate is None or (type(rate) is float and np.isfinite(rate)) for row in rates for rate in row)
    return pd.DataFrame(rates, columns=responses, dtype=float)


def _in_duckdb(query, table, zone):
    with duckdb.connect() as connection:
        connection.execute(f"SET TimeZone = '{zone}'")
        connection.register("policies", table)
        rated = pa.table(connection.sql(query))
    return rated.column_names, list(zip(*(column.to_pylist() for column in rated.columns), strict=True))


def _in_postgresql(query, table, zone):
    import psycopg
    from psycopg import sql

    columns = [
        sql.SQL("{} {}").format(sql.Identifier(field.name), sql.SQL(_postgres_type(field.type)))
        for field in table.schema
    ]
    with psycopg.connect(POSTGRES, options=f"-c TimeZone={zone}") as connection, connection.cursor() as cursor:
        cursor.execute(sql.SQL("CREATE TEMP TABLE policies ({})").format(sql.SQL(", ").join(columns)))
        with cursor.copy("COPY policies FROM STDIN") as copy:
            for row in zip(*(column.to_pylist() for column in table.columns), strict=True):
                copy.write_row(row)
        cursor.execute(query)
        return [column.name for column in cursor.description], cursor.fetchall()


def _postgres_type(kind):
    if pa.types.is_dictionary(kind):
        return _postgres_type(kind.value_type)
    if pa.types.is_timestamp(kind):
        return "timestamptz" if kind.tz else "timestamp"
    if pa.types.is_decimal(kind):
        return f"numeric({kind.precision}, {kind.scale})"
    return _POSTGRES_TYPES.get(kind, "text")
