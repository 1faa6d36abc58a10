-- Each `Rule` of the tables $1, as JSON.
SELECT coalesce(json_agg(rule), '[]') FROM (
    SELECT indrelid::int8 AS "table", indexrelid::regclass::text AS name, false AS refers,
        ARRAY(SELECT attname FROM pg_attribute
              WHERE attrelid = indrelid AND (attnum = ANY (indkey[0:indnkeyatts - 1]) OR indexprs IS NOT NULL AND EXISTS (
                  SELECT FROM pg_depend
                  WHERE classid = 'pg_class'::regclass AND objid = indexrelid AND refobjid = indrelid AND refobjsubid = attnum))
        ) AS columns,
        indisunique AND indpred IS NULL AND indexprs IS NULL AS testable,
        EXISTS (SELECT FROM pg_constraint WHERE conindid = indexrelid AND contype <> 'f' AND condeferred) AS deferred,
        NULL AS parent, '{}' AS comparisons
    FROM pg_index WHERE indrelid = ANY ($1) AND (indisunique OR indisexclusion)
    UNION ALL
    SELECT conrelid::int8, quote_ident(conname), true, k.columns,
        confrelid <> conrelid AND has_table_privilege(confrelid, 'SELECT') AND NOT row_security_active(confrelid),
        condeferred, confrelid::regclass::text, k.comparisons
    FROM pg_constraint, LATERAL (
        SELECT array_agg(own.attname ORDER BY position) AS columns,
               array_agg(format('%I OPERATOR(%s.%s)', other.attname, oprnamespace::regnamespace, oprname) ORDER BY position)
                   AS comparisons
        FROM unnest(conkey, confkey, conpfeqop) WITH ORDINALITY AS u(own_number, other_number, operator, position)
        JOIN pg_attribute own ON own.attrelid = conrelid AND own.attnum = own_number
        JOIN pg_attribute other ON other.attrelid = confrelid AND other.attnum = other_number
        JOIN pg_operator ON pg_operator.oid = operator
    ) k
    WHERE conrelid = ANY ($1) AND contype = 'f'
      -- A key to a partitioned table has a row for each partition as well.
      AND NOT EXISTS (SELECT FROM pg_constraint whole
                      WHERE whole.oid = pg_constraint.conparentid AND whole.conrelid = pg_constraint.conrelid)
) rule
