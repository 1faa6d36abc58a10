-- All that a query on the relations $1 reads, through views and partitions, as the JSON of an `Extent`. It runs on any
-- server, and locks none of them.
WITH RECURSIVE caller(id) AS (
    SELECT oid FROM pg_roles WHERE rolname = current_user
), reach(oid, role, is_member) AS (
    SELECT oid, id, false FROM pg_class, caller WHERE oid = ANY ($1) AND has_any_column_privilege(oid, 'SELECT')
    UNION
    SELECT under.* FROM reach JOIN pg_class c USING (oid), caller, LATERAL (
        SELECT inhrelid, role, true FROM pg_inherits WHERE inhparent = c.oid
        UNION ALL
        SELECT refobjid, CASE WHEN EXISTS (SELECT FROM pg_options_to_table(c.reloptions) WHERE CASE option_name
                                           WHEN 'security_invoker' THEN option_value::bool END)
                              THEN id ELSE c.relowner END, false
        FROM pg_rewrite r JOIN pg_depend ON classid = 'pg_rewrite'::regclass AND objid = r.oid
        WHERE c.relkind = 'v' AND ev_class = c.oid AND ev_type = '1' AND refclassid = 'pg_class'::regclass AND refobjid <> c.oid
    ) under
)
SELECT json_build_object(
    'oids', coalesce(array_agg(DISTINCT c.oid::int8), '{}'),
    -- A partition's own policies do not apply through its parent.
    'has_policy', coalesce(bool_or(c.relrowsecurity AND NOT (is_member OR a.rolsuper OR a.rolbypassrls)
                                   AND (c.relforcerowsecurity OR NOT pg_has_role(role, c.relowner, 'USAGE'))), false),
    'foreign', coalesce(json_agg(json_build_object(
        'server', s.srvname,
        'role', role::int8,
        'table', format('%I.%I',
            coalesce((SELECT option_value FROM pg_options_to_table(f.ftoptions) WHERE option_name = 'schema_name'), n.nspname),
            coalesce((SELECT option_value FROM pg_options_to_table(f.ftoptions) WHERE option_name = 'table_name'), c.relname))
    )) FILTER (WHERE p.prosrc = 'postgres_fdw_handler'), '[]'))
FROM reach
JOIN pg_class c USING (oid)
JOIN pg_roles a ON a.oid = role
JOIN pg_namespace n ON n.oid = c.relnamespace
LEFT JOIN pg_foreign_table f ON f.ftrelid = c.oid
LEFT JOIN pg_foreign_server s ON s.oid = f.ftserver
LEFT JOIN pg_foreign_data_wrapper w ON w.oid = s.srvfdw
LEFT JOIN pg_proc p ON p.oid = w.fdwhandler
