-- The trigram condition of each kind of pattern.
\pset format unaligned
SELECT pattern, regram_explain(pattern, op)->>'query' AS query
FROM (VALUES
    ('%disk%full%', 'LIKE'), ('Go_', 'ILIKE'), ('%->%', 'LIKE'), ('%z', 'LIKE'), ('%', 'LIKE'),
    ('^ab', '~'), ('ab[cd]', '~'), ('ab[0-9a-f]', '~'), ('colou?r', '~'), ('(foo|bar)+baz', '~'),
    ('id=\d', '~'), ('(?<=abc)d(?!e)', '~'), ('$abc', '~'), ('it''s "\\', '~')
) cases (pattern, op);

-- What was given up, and why.
SELECT pattern, explained->>'indexable' AS indexable, explained->>'matcher' AS matcher, explained->'notes' AS notes
FROM unnest(ARRAY['abc', 'abc\w+def', 'abc|.', '(abc)\1', 'abc(?!d)', '(?b)abc']) pattern,
     regram_explain(pattern) explained;

SELECT regram_explain('ab[cd]')->'graph' AS graph;
SELECT regram_dot('ab[cd]e');
SELECT regram_trigrams(value) FROM unnest(ARRAY['', 'a', 'A, b', '東京', NULL]) value;
