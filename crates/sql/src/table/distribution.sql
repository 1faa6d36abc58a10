-- The `Distribution` of the relation $1 as JSON, or no row if Citus has nothing that a query on it reads.
WITH reached(extent) AS MATERIALIZED (
{reach}
), oids AS (
    SELECT oid::oid FROM reached, json_array_elements_text(extent -> 'oids') AS reach(oid)
), tables AS (
    SELECT p.* FROM oids JOIN pg_dist_partition p ON logicalrelid::oid = oids.oid
)
SELECT json_build_object(
    'column', (SELECT column_to_column_name(logicalrelid, partkey) FROM tables
               WHERE logicalrelid::oid = $1 AND partkey IS NOT NULL),
    'shards', max((SELECT count(*) FROM pg_dist_shard s WHERE s.logicalrelid = tables.logicalrelid)),
    'has_policy', bool_or(row_security_active(logicalrelid::oid)),
    'is_whole', bool_and(repmodel = 't' OR colocationid = 0),
    'is_replicated', bool_or(repmodel = 't' OR EXISTS (
        SELECT FROM pg_dist_shard s JOIN pg_dist_placement USING (shardid)
        WHERE s.logicalrelid = tables.logicalrelid GROUP BY shardid HAVING count(*) > 1)))
FROM tables HAVING count(*) > 0
