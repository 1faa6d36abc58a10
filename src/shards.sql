-- For each leaf in $1, whether this role may read it directly, and where postgres_fdw has it, as the JSON of `Placement`s.
SELECT json_agg(json_build_object(
    'readable', has_table_privilege(c.oid, 'SELECT') AND NOT c.relrowsecurity,
    'server', CASE WHEN w.fdwhandler::regproc::text ~ 'postgres_fdw_handler$' THEN s.srvname END,
    'table', format('%I.%I',
        coalesce((SELECT option_value FROM pg_options_to_table(f.ftoptions) WHERE option_name = 'schema_name'), n.nspname),
        coalesce((SELECT option_value FROM pg_options_to_table(f.ftoptions) WHERE option_name = 'table_name'), c.relname)),
    'renames', EXISTS (SELECT FROM pg_attribute, pg_options_to_table(attfdwoptions)
                       WHERE attrelid = c.oid AND option_name = 'column_name' AND option_value <> attname),
    'written', EXISTS (SELECT FROM pg_locks
                       WHERE pid = pg_backend_pid() AND relation = c.oid AND mode = 'RowExclusiveLock')
) ORDER BY c.oid)
FROM pg_class c
JOIN pg_namespace n ON n.oid = c.relnamespace
LEFT JOIN pg_foreign_table f ON f.ftrelid = c.oid
LEFT JOIN pg_foreign_server s ON s.oid = f.ftserver
LEFT JOIN pg_foreign_data_wrapper w ON w.oid = s.srvfdw
WHERE c.oid = ANY ($1)
