-- The `Outlines` of the relations $1 as this statement's snapshot sees them, as JSON. With NULL, of all that this
-- backend has locked, which is all that it has read: under views, in subqueries and through functions too.
-- It calls the function behind pg_locks, since some databases keep that view from ordinary roles.
WITH asked AS (
    SELECT coalesce($1::oid[], ARRAY(
        SELECT DISTINCT relation FROM pg_lock_status()
        -- Lower OIDs are the system's own.
        WHERE pid = pg_backend_pid() AND locktype = 'relation' AND relation >= 16384::oid)) AS oids
)
SELECT json_build_object('asked', oids::int8[], 'has_citus', to_regclass('pg_catalog.pg_dist_partition') IS NOT NULL, 'visible', (
    SELECT coalesce(json_object_agg(c.oid, json_build_object(
        'name', (SELECT format('%I.%I', nspname, c.relname) FROM pg_namespace WHERE oid = c.relnamespace),
        'definition', encode(sha256(convert_to(ROW(
            c.relfilenode, c.relrowsecurity, c.relforcerowsecurity,
            ARRAY(SELECT ROW(attname, atttypid, atttypmod) FROM pg_attribute
                  WHERE attrelid = c.oid AND attnum > 0 ORDER BY attnum),
            ARRAY(SELECT xmin::text FROM pg_rewrite WHERE ev_class = c.oid ORDER BY oid),
            ARRAY(SELECT xmin::text FROM pg_policy WHERE polrelid = c.oid ORDER BY oid),
            ARRAY(SELECT xmin::text FROM pg_foreign_table WHERE ftrelid = c.oid))::text, getdatabaseencoding())), 'base64'),
        'members', (SELECT coalesce(json_object_agg(inhrelid, xmin::text), '{}') FROM pg_inherits WHERE inhparent = c.oid),
        'has_default', EXISTS (SELECT FROM pg_partitioned_table WHERE partrelid = c.oid AND partdefid <> 0))), '{}')
    FROM pg_class c WHERE c.oid = ANY (oids) AND c.relkind IN ('r', 'p', 'v', 'm', 'f')))
FROM asked
