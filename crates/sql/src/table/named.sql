-- The relation that the session knows by the name $1, as the JSON of a `Named`. Only that name is looked up under the
-- session's own search_path: those of the query are bound by then.
WITH found(found_oid, path) AS MATERIALIZED (
    SELECT steps[2]::oid, steps[3]::text[] FROM (
        SELECT ARRAY[set_config('search_path', NULL, true), to_regclass($1)::oid::text, current_schemas(true)::text,
                     set_config('search_path', 'pg_catalog, pg_temp', true)] OFFSET 0) AS lookup(steps)
)
SELECT json_build_object('path', path, 'relation', (
{relation}
), 'types', (
{types}
), 'reach', (
{reach}
)) FROM found WHERE found_oid IS NOT NULL
