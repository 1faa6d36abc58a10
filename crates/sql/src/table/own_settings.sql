-- The names of the application's own settings, such as app.tenant, that the database's code gives to current_setting, as
-- JSON. All of it is searched, since the catalogue does not say what a filter or a function reads. Lower OIDs are the system's.
WITH trees(tree) AS (
    SELECT ev_action::text FROM pg_rewrite WHERE oid >= 16384::oid
    UNION ALL SELECT concat(polqual, polwithcheck) FROM pg_policy
    UNION ALL SELECT adbin::text FROM pg_attrdef
    UNION ALL SELECT conbin::text FROM pg_constraint
    UNION ALL SELECT tgqual::text FROM pg_trigger
    UNION ALL SELECT prosqlbody::text FROM pg_proc WHERE oid >= 16384::oid
), names(name) AS (
    -- Printing a tree as SQL would lock its tables. In it, those two OIDs are current_setting's, and a text is four bytes of
    -- length and then its characters, all in decimal.
    SELECT (SELECT string_agg(chr(code::int), '' ORDER BY place)
            FROM unnest(string_to_array(rtrim(found[1]), ' ')) WITH ORDINALITY AS codes(code, place))
    FROM trees, regexp_matches(
        tree, ':funcid (?:2077|3294) [^[]*[[] (?:-?[0-9]+ ){4}((?:(?:[4-9][0-9]|1[0-2][0-9]) )+)]', 'g') AS found
    UNION ALL
    SELECT found[1]
    FROM pg_proc, regexp_matches(prosrc, 'current_setting[[:space:]]*[(][[:space:]]*(?:e?''+|[$][[:word:]]*[$])([^''$]+)[''$]', 'gi') AS found
    WHERE oid >= 16384::oid
)
SELECT to_json(ARRAY(
    SELECT DISTINCT lower(name) FROM names
    WHERE name ~* '^(?!citus[.])[[:word:]]+([.][[:word:]]+)+$'
      AND NOT EXISTS (SELECT FROM pg_settings s WHERE lower(s.name) = lower(names.name) AND context <> 'user')))
