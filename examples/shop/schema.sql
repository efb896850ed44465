-- Runs on SQLite and Postgres, at every start. It leaves data that is there alone.
CREATE TABLE IF NOT EXISTS shop_category (id BIGINT PRIMARY KEY, name TEXT NOT NULL);
CREATE TABLE IF NOT EXISTS shop_attribute (
    id BIGINT PRIMARY KEY, category BIGINT NOT NULL REFERENCES shop_category, name TEXT NOT NULL);
CREATE TABLE IF NOT EXISTS shop_user (id BIGINT PRIMARY KEY, handle TEXT NOT NULL UNIQUE);
CREATE TABLE IF NOT EXISTS shop_listing (
    id BIGINT PRIMARY KEY, category BIGINT NOT NULL REFERENCES shop_category,
    seller BIGINT NOT NULL REFERENCES shop_user, title TEXT NOT NULL,
    cents BIGINT NOT NULL, bids BIGINT NOT NULL, version BIGINT NOT NULL);
CREATE TABLE IF NOT EXISTS shop_bid (
    listing BIGINT NOT NULL REFERENCES shop_listing, number BIGINT NOT NULL,
    bidder BIGINT NOT NULL REFERENCES shop_user, cents BIGINT NOT NULL, PRIMARY KEY (listing, number));
CREATE INDEX IF NOT EXISTS shop_attribute_by_category ON shop_attribute (category, name);
CREATE INDEX IF NOT EXISTS shop_listing_by_category ON shop_listing (category, cents DESC, id);
CREATE INDEX IF NOT EXISTS shop_listing_by_seller ON shop_listing (seller);

INSERT INTO shop_category VALUES (1, 'Bicycles'), (2, 'Books'), (3, 'Cameras'), (4, 'Clocks'),
    (5, 'Furniture'), (6, 'Guitars'), (7, 'Lamps'), (8, 'Records') ON CONFLICT DO NOTHING;
INSERT INTO shop_attribute
    SELECT 3 * id + n, id, label FROM shop_category,
        (SELECT 0 AS n, 'Age' AS label UNION SELECT 1, 'Condition' UNION SELECT 2, 'Maker') AS kinds
    WHERE id <= 8 ON CONFLICT DO NOTHING;
WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < 200)
INSERT INTO shop_user SELECT i, 'user' || i FROM n WHERE true ON CONFLICT DO NOTHING;
WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < 4000)
INSERT INTO shop_listing
    SELECT i, c.id, 1 + i * 7 % 200, c.name || ', lot ' || i, 500 + i * 7919 % 40000, 0, 1
    FROM n JOIN shop_category c ON c.id = 1 + i % 8 WHERE true ON CONFLICT DO NOTHING;
