-- Whether a unique or exclusion constraint of one of the relations $1 covers a column that $2 names, as JSON.
SELECT to_json(EXISTS (
    SELECT FROM pg_index JOIN pg_attribute ON attrelid = indrelid AND attnum = ANY (indkey)
    WHERE indrelid = ANY ($1) AND (indisunique OR indisexclusion) AND attname::text = ANY ($2)))
