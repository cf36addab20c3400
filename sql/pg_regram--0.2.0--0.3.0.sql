\echo Use "ALTER EXTENSION pg_regram UPDATE" to load this file. \quit

-- The extension is trusted, so its schema may hold anything. Each object is therefore named with
-- the exact types of its arguments, which nothing else can have.

-- Immutable twins. An index on one serves the queries that call the original.

CREATE FUNCTION regram_unaccent(value pg_catalog.text) RETURNS pg_catalog.text
    AS 'MODULE_PATHNAME' LANGUAGE c IMMUTABLE STRICT PARALLEL SAFE;
COMMENT ON FUNCTION regram_unaccent(pg_catalog.text) IS 'unaccent, for an index';

CREATE FUNCTION regram_concat_ws(separator pg_catalog.text, VARIADIC parts pg_catalog.text[])
    RETURNS pg_catalog.text
    AS 'text_concat_ws' LANGUAGE internal IMMUTABLE PARALLEL SAFE;
COMMENT ON FUNCTION regram_concat_ws(pg_catalog.text, pg_catalog.text[]) IS
    'concat_ws and concat of text, for an index';

CREATE FUNCTION regram_array_to_string(elements pg_catalog.text[], separator pg_catalog.text)
    RETURNS pg_catalog.text
    AS 'array_to_text' LANGUAGE internal IMMUTABLE STRICT PARALLEL SAFE;
COMMENT ON FUNCTION regram_array_to_string(pg_catalog.text[], pg_catalog.text) IS
    'array_to_string of text, for an index';

CREATE FUNCTION regram_edits(value pg_catalog.text, pattern pg_catalog.text,
                             flags pg_catalog.text DEFAULT '') RETURNS integer
    AS 'MODULE_PATHNAME' LANGUAGE c IMMUTABLE STRICT PARALLEL SAFE COST 10;
COMMENT ON FUNCTION regram_edits(pg_catalog.text, pg_catalog.text, pg_catalog.text) IS
    'the fewest edited characters with which a value matches a regular expression';

-- A new index is known by its definition and not by its name, which the server chooses. So the
-- function gives what is left after an interruption. Under its settings every name is printed with
-- its schema, and every constant so that any session reads the same value.

CREATE FUNCTION regram_migration()
    RETURNS TABLE (step integer, statement pg_catalog.text, reason pg_catalog.text)
    LANGUAGE sql STABLE PARALLEL RESTRICTED ROWS 20
    SET search_path = pg_catalog, pg_temp SET jit = off SET quote_all_identifiers = off
    SET extra_float_digits = 3 SET datestyle = iso SET intervalstyle = postgres AS $$
WITH classes AS (
    SELECT c.*, e.extname, format('%s.%I', opcnamespace::regnamespace, opcname) AS name,
           opcmethod = (SELECT oid FROM pg_am WHERE amname = 'gin') AS is_gin
    FROM pg_opclass c
    LEFT JOIN pg_depend d ON (classid, objid, deptype) = ('pg_opclass'::regclass, c.oid, 'e')
    LEFT JOIN pg_extension e ON e.oid = refobjid
),
ours AS (SELECT name FROM classes WHERE extname = 'pg_regram' AND is_gin),
-- Each column of pg_trgm's indexes and of ours, as a GIN index of ours would have it.
columns AS (
    SELECT indexrelid, number, c.extname, c.is_gin, key, indcollation[number - 1] AS collation,
           pg_get_indexdef(indexrelid, number, true) AS bare_key,
           CASE WHEN indcollation[number - 1] = 0 THEN ''
                WHEN indcollation[number - 1] <> coalesce(source.attcollation, 100)
                  OR pg_get_indexdef(indexrelid) LIKE '% COLLATE "default"%'
                THEN ' COLLATE ' || indcollation[number - 1]::regcollation ELSE '' END
           || ' ' || CASE
               WHEN c.extname = 'pg_trgm' THEN (TABLE ours)
               WHEN c.is_gin THEN c.name || coalesce(' (' || array_to_string(own.attoptions, ', ') || ')', '')
               -- GiST's class gives way to a GIN class that has all of its operators but <>.
               ELSE (SELECT min(gin.name) FROM classes gin
                     WHERE gin.is_gin AND gin.opcdefault AND gin.opcintype = c.opcintype AND NOT EXISTS (
                         SELECT amopopr FROM pg_amop JOIN pg_operator o ON o.oid = amopopr
                         WHERE amopfamily = c.opcfamily AND amoppurpose = 's' AND oprname <> '<>'
                         EXCEPT SELECT amopopr FROM pg_amop WHERE amopfamily = gin.opcfamily))
           END AS class
    FROM pg_index
    CROSS JOIN generate_series(1, indnkeyatts) number
    CROSS JOIN pg_get_indexdef(indexrelid, number, false) key
    JOIN classes c ON c.oid = indclass[number - 1]
    JOIN pg_attribute own ON (own.attrelid, own.attnum) = (indexrelid, number)
    LEFT JOIN pg_attribute source ON (source.attrelid, source.attnum) = (indrelid, indkey[number - 1])
    WHERE indclass::oid[] && ARRAY(SELECT oid FROM classes WHERE extname IN ('pg_trgm', 'pg_regram'))
),
indexes AS (
    SELECT indexrelid::regclass AS index, indrelid::regclass AS tbl, i.relkind = 'I' AS is_partitioned,
           coalesce(pg_partition_root(indexrelid), indexrelid::regclass) AS root, indisvalid AS is_valid,
           all_columns.*, coalesce(' WHERE ' || pg_get_expr(indpred, indrelid), '') AS predicate,
           coalesce(' WHERE ' || pg_get_expr(indpred, indrelid, true), '') AS bare_predicate,
           concat(' WITH (' || (SELECT string_agg(format('%I = %L', option_name, option_value), ', ')
                                FROM pg_options_to_table(i.reloptions) WHERE is_gin) || ')',
                  ' TABLESPACE ' || (SELECT quote_ident(spcname) FROM pg_tablespace s, pg_database d
                      WHERE datname = current_database() AND s.oid = CASE
                          WHEN i.relkind = 'i' AND i.reltablespace = 0 AND current_setting('default_tablespace') <> ''
                          THEN dattablespace ELSE i.reltablespace END)) AS storage,
           CASE WHEN indisexclusion THEN 'it enforces a constraint'
                WHEN indisclustered THEN 'the table is clustered on it, which GIN cannot be'
                WHEN indnatts > indnkeyatts THEN 'it has INCLUDE columns, which GIN cannot have'
                WHEN lacking IS NOT NULL THEN format('no GIN class serves %s as its GiST class does; btree_gin may have one', lacking)
                WHEN EXISTS (SELECT FROM pg_collation WHERE oid = ANY (indcollation::oid[]) AND NOT collisdeterministic)
                    THEN 'its collation is nondeterministic'
                -- The parser would push the printed cast down to the elements, and no query would match that.
                WHEN concat(indexprs, indpred) ~ 'ARRAYCOERCEEXPR :arg [{]ARRAYEXPR (?:(?!:elemexpr).)*[{]VAR '
                    THEN 'it converts an array of columns, which the server does not print as it was written'
                WHEN EXISTS (SELECT FROM pg_inherits WHERE inhrelid = indrelid AND inhdetachpending)
                    THEN 'its table is being detached'
                WHEN EXISTS (SELECT FROM pg_depend WHERE (classid, objid, deptype) = ('pg_class'::regclass, indrelid, 'e'))
                    THEN 'its table belongs to an extension'
                WHEN NOT pg_has_role(i.relowner, 'USAGE') THEN format('it belongs to %s', i.relowner::regrole)
                WHEN NOT has_schema_privilege(i.relnamespace, 'CREATE') THEN 'you may not create in its schema'
                WHEN NOT has_tablespace_privilege(nullif(i.reltablespace, 0), 'CREATE') THEN 'you may not create in its tablespace'
           END AS obstacle
    FROM (SELECT indexrelid, bool_or(extname = 'pg_trgm') AS is_old, bool_and(is_gin) AS is_gin,
                 string_agg(key || class, ', ' ORDER BY number) AS columns,
                 string_agg(bare_key || class, ', ' ORDER BY number) AS bare_columns,
                 min(key) FILTER (WHERE class IS NULL) AS lacking,
                 CASE WHEN count(*) = 1 THEN min(key) END AS lone_key, min(columns.collation) AS lone_collation
          FROM columns GROUP BY 1) all_columns
    JOIN pg_index USING (indexrelid)
    JOIN pg_class i ON i.oid = indexrelid
    WHERE NOT pg_is_other_temp_schema(i.relnamespace)
),
-- What keeps a partition's index keeps that of the whole table.
staying AS (
    SELECT DISTINCT ON (root) root, tbl,
           CASE WHEN index = root THEN obstacle ELSE format('as for its part %s, %s', index, obstacle) END AS obstacle
    FROM indexes WHERE is_old AND obstacle IS NOT NULL ORDER BY root, index <> root, index
),
-- What is printed and parsed again can differ in needless parentheses, which the bare forms lack, and
-- in where a list of varchar is cast. The pattern finds those casts, and captures what is quoted.
noise (pattern) AS (
    SELECT format($re$('[^']*'|"[^"]*")|(?<=%1$s)::text|(?<=%1$s[]])::text[[][]]$re$, '::character varying(?:[(][0-9]+[)])?')
),
new AS (
    SELECT own.*, root.is_valid AS is_usable,
           regexp_replace(own.bare_columns || own.bare_predicate, (TABLE noise), E'\\1', 'g') AS likeness
    FROM indexes own JOIN indexes root ON root.index = own.root
    WHERE own.is_gin AND own.is_old IS NOT TRUE
),
-- An index on a column serves its lower() and upper() too: under its own collation, unless that is
-- one with a dotless i, and not in the encodings that case a character by way of another.
old AS (
    SELECT indexes.*, (
        SELECT format('%I %s', attname, (TABLE ours))
        FROM pg_attribute JOIN pg_collation c ON c.oid = attcollation JOIN pg_database d ON datname = current_database()
        CROSS JOIN format(CASE atttypid WHEN 'text'::regtype THEN '%I' WHEN 'varchar'::regtype THEN '(%I)::text' END, attname) text
        WHERE attrelid = tbl AND attcollation = lone_collation
          AND lone_key IN (quote_ident(attname), 'lower(' || text || ')', 'upper(' || text || ')')
          AND (getdatabaseencoding() = 'UTF8' OR pg_encoding_max_length(encoding) = 1)
          AND NOT EXISTS (SELECT FROM jsonb_each_text(CASE collprovider WHEN 'd' THEN to_jsonb(d) ELSE to_jsonb(c) END)
                          WHERE key ~ 'ctype|locale' AND value ~ '^(tr|Turk|az|crh|ku|tt)')
    ) AS plain
    FROM indexes WHERE is_old AND index = root AND root NOT IN (SELECT root FROM staying)
),
moved AS (
    SELECT index, tbl, is_gin, is_partitioned, predicate, storage, CASE WHEN folds THEN plain ELSE columns END AS columns,
           CASE WHEN folds THEN plain_likeness ELSE likeness END AS likeness
    FROM old
    CROSS JOIN regexp_replace(bare_columns || bare_predicate, (TABLE noise), E'\\1', 'g') likeness
    CROSS JOIN regexp_replace(plain || bare_predicate, (TABLE noise), E'\\1', 'g') plain_likeness
    CROSS JOIN LATERAL (
        SELECT EXISTS (SELECT FROM old other WHERE other.lone_key <> old.lone_key
                       AND (other.tbl, other.plain, other.predicate, other.storage) = (old.tbl, old.plain, old.predicate, old.storage))
            OR (old.tbl, plain_likeness) IN (SELECT new.tbl, new.likeness FROM new) AS folds) folding
),
-- A partitioned table cannot be indexed concurrently, but its index adopts those of its partitions.
wanted AS (
    SELECT part.oid::regclass AS tbl, part.relkind = 'p' AS is_partitioned, moved.columns, moved.predicate, moved.likeness,
           (array_agg(coalesce(child.storage, moved.storage) ORDER BY moved.is_gin DESC, moved.index))[1] AS storage,
           string_agg(moved.index::text, ' and ' ORDER BY moved.index) AS replaced
    FROM moved
    JOIN pg_class part ON part.oid = moved.tbl OR (moved.is_partitioned AND part.relkind IN ('r', 'p')
                                                   AND part.oid IN (SELECT relid FROM pg_partition_tree(moved.tbl)))
    LEFT JOIN indexes child ON (child.root, child.tbl::oid) = (moved.index, part.oid)
    GROUP BY 1, 2, 3, 4, 5
),
steps (tbl, phase, statement, reason) AS (
    SELECT tbl, 1, format('DROP INDEX %s%s', CASE WHEN NOT is_partitioned THEN 'CONCURRENTLY ' END, index),
           'an interrupted build has left it invalid'
    FROM new WHERE NOT is_valid AND index = root AND (tbl, likeness) IN (SELECT tbl, likeness FROM wanted)
    UNION ALL
    SELECT tbl, CASE WHEN is_partitioned THEN 3 ELSE 2 END,
           format('CREATE INDEX %sON %s USING gin (%s)%s%s', CASE WHEN NOT is_partitioned THEN 'CONCURRENTLY ' END,
                  tbl, columns, storage, predicate),
           'replaces ' || replaced || CASE WHEN is_partitioned THEN ', by adopting the indexes of the partitions' ELSE '' END
    FROM wanted WHERE (tbl, likeness) NOT IN (SELECT tbl, likeness FROM new WHERE is_usable)
    UNION ALL
    SELECT tbl, 4, format('DROP INDEX %s%s', CASE WHEN NOT is_partitioned THEN 'CONCURRENTLY ' END, index),
           CASE WHEN is_gin THEN 'it is replaced' ELSE 'it is replaced, by GIN, which also finds the nearest rows' END
    FROM moved
    UNION ALL
    SELECT tbl, 5, NULL, format('%s stays: %s', root, obstacle) FROM staying
)
SELECT row_number() OVER (ORDER BY phase = 5, coalesce(pg_partition_root(tbl), tbl), phase,
                                   (SELECT count(*) FROM pg_partition_ancestors(tbl)) DESC, tbl, statement, reason)::integer,
       statement, reason
FROM steps ORDER BY 1
$$;
COMMENT ON FUNCTION regram_migration() IS 'the statements that replace every pg_trgm index of the database';
