-- One line for each thing in the schema recon that a program can depend on.
SELECT format('%s(%s) -> %s [%s]', proname, pg_get_function_arguments(oid), pg_get_function_result(oid),
              concat(prokind, provolatile, proparallel, proisstrict::int))
FROM pg_proc WHERE pronamespace = 'recon'::regnamespace
UNION ALL
SELECT format('%s.%s %s %s', relname, attname, attnum, format_type(atttypid, atttypmod))
FROM pg_class JOIN pg_attribute ON attrelid = pg_class.oid
WHERE relnamespace = 'recon'::regnamespace AND relkind <> 'i' AND attnum > 0 AND NOT attisdropped
UNION ALL
SELECT format('operator %s', oid::regoperator) FROM pg_operator WHERE oprnamespace = 'recon'::regnamespace
UNION ALL
SELECT format('cast %s -> %s [%s]', castsource::regtype, casttarget::regtype, castcontext)
FROM pg_cast WHERE 'recon.sketch'::regtype IN (castsource, casttarget)
UNION ALL
SELECT format('setting %s = %s %s', name, boot_val, unit) FROM pg_settings WHERE name LIKE 'recon.%'
