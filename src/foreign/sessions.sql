-- The other sessions of this role that hold a snapshot, as the JSON of `Backend`s. Each names one of the relations $1
-- that its snapshot may be older than.
SELECT coalesce(json_agg(json_build_object(
    'seconds', coalesce(extract(epoch FROM clock_timestamp() - xact_start), 0),
    'predates', (
        SELECT min(relation::regclass::text) FROM (
            SELECT oid, xmin FROM pg_class WHERE oid = ANY ($1)
            UNION ALL SELECT inhparent, xmin FROM pg_inherits WHERE inhparent = ANY ($1)
            UNION ALL SELECT ev_class, xmin FROM pg_rewrite WHERE ev_class = ANY ($1)) AS definitions(relation, writer)
        WHERE age(writer) BETWEEN 0 AND age(backend_xmin))
)), '[]')
FROM pg_stat_activity
WHERE datname = current_database() AND usename = session_user AND pid <> pg_backend_pid() AND backend_xmin IS NOT NULL
