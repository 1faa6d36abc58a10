-- What the examples in the docs take for granted. test_docs.py runs this on both sides and sets
-- the variables: is_local, has_vector, remote_port, and page_creates_role, _server and _table,
-- which leave out whatever the page makes itself.

CREATE EXTENSION robust_recon;

\if :has_vector
    CREATE EXTENSION vector;
    \set embedding_type vector(3)
\else
    \set embedding_type real[]
\endif

\if :page_creates_role
\else
    CREATE ROLE recon LOGIN PASSWORD 'secret';
    ALTER DEFAULT PRIVILEGES GRANT SELECT ON TABLES TO recon;
    ALTER DEFAULT PRIVILEGES GRANT USAGE ON SCHEMAS TO recon;
\endif

\if :page_creates_table
\else
    CREATE TABLE items (id bigint PRIMARY KEY, title text, embedding :embedding_type);
    INSERT INTO items
    SELECT id, 'item ' || id,
           ARRAY(SELECT hashint4(3 * id + axis) / 2147483648.0
                        + CASE WHEN :is_local THEN 1e-6 * sin(id * axis) ELSE 0 END
                 FROM generate_series(1, 3) AS axis)::real[]
    FROM generate_series(1, 1000) AS id;

    \if :is_local
        DELETE FROM items WHERE id IN (7, 8);
        UPDATE items SET embedding = '{0.5, 0.5, 0.5}'::real[] WHERE id = 42;
        UPDATE items SET title = 'an old title' WHERE id = 99;
        INSERT INTO items VALUES (1001, 'only here', '{0.1, 0.2, 0.3}'::real[]);
    \endif
\endif

\if :is_local
    CREATE EXTENSION dblink;
    \if :page_creates_server
    \else
        CREATE SERVER "primary" FOREIGN DATA WRAPPER dblink_fdw
            OPTIONS (host '127.0.0.1', port :'remote_port', dbname 'app');
        CREATE USER MAPPING FOR PUBLIC SERVER "primary" OPTIONS (user 'recon', password 'secret');
    \endif
\endif
