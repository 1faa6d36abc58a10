-- For each of the relations $1 that Citus has, where its shards are, as JSON.
SELECT coalesce(json_object_agg(logicalrelid::oid, placements), '{}') FROM (
    SELECT logicalrelid, string_agg(format('%s@%s', placementid, groupid), ',' ORDER BY placementid) AS placements
    FROM pg_dist_shard JOIN pg_dist_placement USING (shardid) WHERE logicalrelid::oid = ANY ($1) GROUP BY logicalrelid
) AS tables
