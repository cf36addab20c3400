-- Bad input raises the stock error, or a clear one of ours.
CREATE TABLE words (word text);
INSERT INTO words VALUES ('abc');
CREATE INDEX words_regram ON words USING gin (word gin_regram_ops);
SET enable_seqscan = off;

SELECT * FROM words WHERE word ~ 'a(';
SELECT * FROM words WHERE word LIKE 'ab\';
SELECT * FROM regram_grep('', '[b-a]');
SELECT * FROM regram_matches('abc', 'b', 'z');
SELECT regram_explain('a**');
SELECT regram_dot('a', '=');
CREATE INDEX words_btree ON words (word);
SELECT regram_explain('words_btree', 'a', '~');
SELECT regram_explain('words', 'a', '~');
SELECT regram_recheck('a', 'a', 9, true);
CREATE INDEX ON words USING gist (word gist_regram_ops (siglen = 0));
CREATE INDEX ON words USING gin (word gin_regram_ops (siglen = 8));
SET regram.accelerate = sometimes;

SELECT opcname, amvalidate(oid) FROM pg_opclass WHERE opcname LIKE '%regram%' ORDER BY 1;
DROP TABLE words;
