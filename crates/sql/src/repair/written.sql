-- Each table that this transaction has opened for writing, as the JSON of a `Written`.
SELECT coalesce(json_agg(json_build_object(
    'oid', c.oid::int8,
    'name', c.oid::regclass,
    'counts', CASE WHEN relkind = 'r' AND current_setting('track_counts')::boolean THEN ARRAY[
        pg_stat_get_xact_tuples_inserted(c.oid), pg_stat_get_xact_tuples_updated(c.oid)] END,
    'source', (
        SELECT s.oid::regclass FROM pg_class s
        WHERE c.relkind = 'r' AND s.oid IN (c.oid, pg_partition_root(c.oid)) AND has_table_privilege(s.oid, 'SELECT')
          AND has_schema_privilege(s.relnamespace, 'USAGE') AND NOT row_security_active(s.oid)
        ORDER BY s.oid <> c.oid LIMIT 1)
)), '[]')
FROM pg_lock_status() JOIN pg_class c ON c.oid = relation
WHERE pid = pg_backend_pid() AND locktype = 'relation' AND mode = 'RowExclusiveLock' AND relkind IN ('r', 'f')
  AND relnamespace <> 'pg_catalog'::regnamespace
