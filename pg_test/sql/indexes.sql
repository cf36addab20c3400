-- Each query runs through GIN, through GiST, and on the stock engine, and must find the same.
CREATE TABLE stock (body text);
INSERT INTO stock VALUES
    ('colour'), ('Color wheel'), ('p->next'), ('東京都'), ('queueing'), ('foobarbaz'), ('abd'),
    (E'two\nlines'), ('100%'), (''), (NULL);
CREATE TABLE by_gin AS TABLE stock;
CREATE TABLE by_gist AS TABLE stock;
CREATE INDEX ON by_gin USING gin (body gin_regram_ops);
CREATE INDEX ON by_gist USING gist (body gist_regram_ops);
SET enable_seqscan = off;
SET jit = off;

EXPLAIN (COSTS OFF) SELECT * FROM by_gin WHERE body ~ 'colou?r';
EXPLAIN (COSTS OFF) SELECT * FROM by_gin WHERE upper(body) LIKE '%WHEEL%';
EXPLAIN (COSTS OFF) SELECT * FROM by_gin WHERE regexp_like(body, 'COLOR', 'i');

CREATE FUNCTION search(source text, op text, pattern text) RETURNS text[] LANGUAGE plpgsql AS $$
DECLARE
    found text[];
BEGIN
    EXECUTE format('SELECT array_agg(body ORDER BY body) FROM %I WHERE body %s %L', source, op, pattern)
    INTO found;
    RETURN found;
END $$;

SELECT op, pattern, to_json(expected) AS rows,
       search('by_gin', op, pattern) IS NOT DISTINCT FROM expected AS gin,
       search('by_gist', op, pattern) IS NOT DISTINCT FROM expected AS gist
FROM (VALUES
    ('LIKE', '%->%'), ('LIKE', '%東京%'), ('LIKE', '%z'), ('LIKE', ''), ('LIKE', '%\%'),
    ('ILIKE', 'COLO%'), ('~', '^ab'), ('~', 'ab[cd]'), ('~', '(foo|bar)+baz'), ('~', '[aeiou]{5}'),
    ('~', '(?n)^lines$'), ('~', '(ue)\1'), ('~*', 'colou?r\y'), ('~', 'nowhere')
) cases (op, pattern), search('stock', op, pattern) expected;

DROP TABLE stock, by_gin, by_gist;
DROP FUNCTION search;
