-- Takes the advisory lock of class $1 on the top of each tree of partitions or children that the relations $2 are in.
-- The order is fixed, so that two repairs cannot each hold a lock that the other waits for.
WITH RECURSIVE ancestors(oid) AS (
    SELECT unnest($2) UNION SELECT inhparent FROM pg_inherits JOIN ancestors ON inhrelid = ancestors.oid
)
SELECT pg_advisory_xact_lock($1, oid::int4) FROM ancestors
WHERE NOT EXISTS (SELECT FROM pg_inherits WHERE inhrelid = ancestors.oid)
ORDER BY oid
