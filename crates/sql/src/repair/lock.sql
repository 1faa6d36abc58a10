-- Takes the advisory lock of class $1 on the top of each tree of partitions or children that the relations $2 are in, for
-- the session if $3, and returns those tops. The order is fixed, so that two repairs cannot each hold a lock that the other
-- waits for.
WITH RECURSIVE ancestors(oid) AS (
    SELECT unnest($2) UNION SELECT inhparent FROM pg_inherits JOIN ancestors ON inhrelid = ancestors.oid
)
SELECT concat(oid, CASE WHEN $3 THEN pg_advisory_lock($1::int4, oid::int4) ELSE pg_advisory_xact_lock($1::int4, oid::int4) END)
FROM ancestors WHERE NOT EXISTS (SELECT FROM pg_inherits WHERE inhrelid = ancestors.oid)
ORDER BY oid
