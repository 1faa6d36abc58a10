-- For each leaf in $1, whether this role may read it directly, and where postgres_fdw has it, as the JSON of `Placement`s.
-- $2 names the columns that are read.
WITH written AS (
    -- postgres_fdw has one transaction for all tables of a server, and two of them may show the same rows.
    SELECT ftserver FROM pg_locks JOIN pg_foreign_table ON ftrelid = relation
    WHERE pid = pg_backend_pid() AND mode IN ('RowExclusiveLock', 'AccessExclusiveLock')
)
SELECT json_agg(json_build_object(
    'readable', has_table_privilege(c.oid, 'SELECT') AND NOT c.relrowsecurity,
    'server', CASE WHEN p.prosrc = 'postgres_fdw_handler' THEN s.srvname END,
    'schema', n.nspname,
    'name', c.relname,
    'table', format('%I.%I',
        coalesce((SELECT option_value FROM pg_options_to_table(f.ftoptions) WHERE option_name = 'schema_name'), n.nspname),
        coalesce((SELECT option_value FROM pg_options_to_table(f.ftoptions) WHERE option_name = 'table_name'), c.relname)),
    'renames', EXISTS (SELECT FROM pg_attribute, pg_options_to_table(attfdwoptions)
                       WHERE attrelid = c.oid AND attname = ANY ($2) AND option_name = 'column_name' AND option_value <> attname),
    'computes', EXISTS (SELECT FROM pg_attribute WHERE attrelid = c.oid AND attname = ANY ($2) AND attgenerated = 'v'),
    'written', EXISTS (SELECT FROM written WHERE ftserver = s.oid)
) ORDER BY c.oid)
FROM pg_class c
JOIN pg_namespace n ON n.oid = c.relnamespace
LEFT JOIN pg_foreign_table f ON f.ftrelid = c.oid
LEFT JOIN pg_foreign_server s ON s.oid = f.ftserver
LEFT JOIN pg_foreign_data_wrapper w ON w.oid = s.srvfdw
LEFT JOIN pg_proc p ON p.oid = w.fdwhandler
WHERE c.oid = ANY ($1)
