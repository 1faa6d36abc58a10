-- Where the rows of the relation $1 lie, as the JSON of a `Family`. $2 names the columns that are compared, and $3 the key's.
WITH RECURSIVE family(oid) AS (
    SELECT $1 UNION SELECT inhrelid FROM pg_inherits JOIN family ON inhparent = family.oid
), divided AS (
    SELECT partrelid, attname FROM family JOIN pg_partitioned_table ON partrelid = family.oid
    CROSS JOIN unnest(partattrs) AS number LEFT JOIN pg_attribute ON (attrelid, attnum) = (partrelid, number)
), checks AS (
    -- The planner trusts these to rule a foreign table out, though nothing holds it to them.
    SELECT conrelid, conkey, pg_get_expr(conbin, conrelid) AS condition
    FROM family JOIN pg_foreign_table ON ftrelid = family.oid JOIN pg_constraint ON conrelid = ftrelid
    WHERE contype = 'c' AND EXISTS (SELECT FROM pg_attribute WHERE attrelid = conrelid AND attnum = ANY (conkey) AND attname = ANY ($3))
), written AS (
    -- postgres_fdw has one transaction for all tables of a server, and two of them may show the same rows.
    SELECT ftserver FROM pg_lock_status() JOIN pg_foreign_table ON ftrelid = relation
    WHERE pid = pg_backend_pid() AND mode IN ('RowExclusiveLock', 'AccessExclusiveLock')
)
SELECT json_build_object(
    'dblink', (SELECT quote_ident(nspname) FROM pg_extension JOIN pg_namespace n ON n.oid = extnamespace
               WHERE extname = 'dblink' AND has_schema_privilege(n.oid, 'USAGE')
                 AND NOT EXISTS (SELECT FROM pg_proc p WHERE pronamespace = n.oid AND NOT has_function_privilege(p.oid, 'EXECUTE')
                                   AND proname ~ '^dblink(_(connect|disconnect|exec|send_query|is_busy|get_result|get_connections))?$')),
    'is_secured', row_security_active($1),
    'is_divided_by_key', NOT EXISTS (SELECT FROM divided WHERE (attname = ANY ($3)) IS NOT TRUE)
        AND NOT EXISTS (SELECT FROM family JOIN pg_class c USING (oid) WHERE relkind <> 'p' AND relhassubclass),
    'prunes_by_key', EXISTS (SELECT FROM divided WHERE (attname = ANY ($3)) IS NOT FALSE) OR EXISTS (TABLE checks),
    'hashes', (SELECT coalesce(json_object_agg(partrelid, amproc::text), '{}')
               FROM family JOIN pg_partitioned_table ON partrelid = family.oid JOIN pg_opclass c ON c.oid = partclass[0]
               JOIN pg_amproc ON (amprocfamily, amproclefttype, amprocnum) = (opcfamily, opcintype, 2)
               WHERE partstrat = 'h' AND partnatts = 1),
    'leaves', json_agg(json_build_object(
        'schema', n.nspname,
        'name', c.relname,
        'is_readable', has_table_privilege(c.oid, 'SELECT') AND NOT c.relrowsecurity,
        'bound', nullif(concat_ws(' AND ', CASE WHEN c.oid <> $1 THEN pg_get_partition_constraintdef(c.oid) END,
            (SELECT string_agg(format('(%s) IS NOT FALSE', condition), ' AND ') FROM checks WHERE conrelid = c.oid)), ''),
        'server', CASE WHEN p.prosrc = 'postgres_fdw_handler' THEN s.srvname END,
        'is_written', EXISTS (SELECT FROM written WHERE ftserver = s.oid),
        'estimates', coalesce((SELECT option_value::bool FROM pg_options_to_table(f.ftoptions) WHERE option_name = 'use_remote_estimate'),
                              (SELECT option_value::bool FROM pg_options_to_table(s.srvoptions) WHERE option_name = 'use_remote_estimate'),
                              false),
        'table', format('%I.%I',
            coalesce((SELECT option_value FROM pg_options_to_table(f.ftoptions) WHERE option_name = 'schema_name'), n.nspname),
            coalesce((SELECT option_value FROM pg_options_to_table(f.ftoptions) WHERE option_name = 'table_name'), c.relname)),
        'columns', (SELECT json_agg(json_build_object(
                        'name', attname,
                        'there', coalesce((SELECT option_value FROM pg_options_to_table(attfdwoptions) WHERE option_name = 'column_name'), attname),
                        'of', format_type(atttypid, atttypmod),
                        'is_virtual', attgenerated = 'v') ORDER BY attname)
                    FROM pg_attribute WHERE attrelid = c.oid AND (attname = ANY ($2) OR attname IN (SELECT attname FROM divided)
                        OR attnum IN (SELECT unnest(conkey) FROM checks WHERE conrelid = c.oid)))
    ) ORDER BY c.oid))
FROM family
JOIN pg_class c USING (oid)
JOIN pg_namespace n ON n.oid = c.relnamespace
LEFT JOIN pg_foreign_table f ON f.ftrelid = c.oid
LEFT JOIN pg_foreign_server s ON s.oid = f.ftserver
LEFT JOIN pg_foreign_data_wrapper w ON w.oid = s.srvfdw
LEFT JOIN pg_proc p ON p.oid = w.fdwhandler
WHERE c.relkind <> 'p'
