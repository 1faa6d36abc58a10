-- What decides how the columns of the relation $1 read and compare, as the JSON of `Columns`. It runs on any server.
WITH RECURSIVE components(number, path, type, modifier) AS (
    SELECT attnum, '{}'::int[], atttypid, atttypmod FROM pg_attribute WHERE attrelid = $1 AND attnum > 0 AND NOT attisdropped
    UNION ALL
    SELECT number, inside.* FROM components JOIN pg_type t ON t.oid = type, LATERAL (
        SELECT path, typbasetype, typtypmod WHERE typtype = 'd'
        UNION ALL SELECT path || 0, typelem, modifier WHERE typtype = 'b' AND typlen = -1 AND typelem <> 0
        UNION ALL SELECT path || attnum::int, atttypid, atttypmod FROM pg_attribute
                  WHERE attrelid = typrelid AND attnum > 0 AND NOT attisdropped
        UNION ALL SELECT path || 0, rngsubtype, -1 FROM pg_range WHERE t.oid IN (rngtypid, rngmultitypid)) inside
), locales AS (
    -- Each major version has other names for these, so they are looked up in the row as JSON.
    SELECT c.oid, c.collisdeterministic AS is_deterministic, concat_ws(' ', getdatabaseencoding(), c.collisdeterministic, (
        SELECT string_agg(value, ' ' ORDER BY array_position(names, key))
        FROM jsonb_each_text(CASE c.collprovider WHEN 'd' THEN to_jsonb(d) ELSE to_jsonb(c) END),
             string_to_array('datlocprovider collprovider datcollate collcollate datctype collctype daticulocale colliculocale '
                 'datlocale colllocale daticurules collicurules datcollversion collversion', ' ') AS names
        WHERE key = ANY (names))) AS locale
    FROM pg_collation c, pg_database d
    WHERE d.datname = current_database()
      AND (c.collprovider = 'd' OR c.oid IN (SELECT attcollation FROM pg_attribute WHERE attrelid = $1))
)
SELECT json_build_object(
    'is_plain', (SELECT relkind IN ('r', 'p', 'm') AND NOT relrowsecurity FROM pg_class WHERE oid = $1),
    'locale', (SELECT locale FROM locales WHERE oid = '"default"'::regcollation),
    'is_encoded', getdatabaseencoding() <> 'SQL_ASCII',
    'extensions', (SELECT json_object_agg(extname, extversion) FROM pg_extension),
    'by_name', (
        SELECT coalesce(json_object_agg(attname, json_build_object(
            'shown', format_type(atttypid, atttypmod),
            'locale', locale,
            'is_deterministic', is_deterministic IS NOT FALSE,
            'components', (
                SELECT json_agg(json_build_object(
                    'name', typname,
                    'modifier', modifier,
                    'labels', CASE WHEN type = 'money'::regtype THEN ARRAY[current_setting('lc_monetary')]
                              ELSE ARRAY(SELECT enumlabel::text FROM pg_enum WHERE enumtypid = type ORDER BY enumsortorder) END
                ) ORDER BY path)
                FROM components JOIN pg_type t ON t.oid = type WHERE number = attnum AND typtype <> 'd'))), '{}')
        FROM pg_attribute LEFT JOIN locales ON locales.oid = attcollation
        WHERE attrelid = $1 AND attnum > 0 AND NOT attisdropped))
