//! What reaches `tracing`. A program of its own, since it sets the global subscriber.

use larder::{Cached, GlobalCache, load};

#[derive(Clone, Cached)]
struct Account {
    #[cache(primary)]
    id: u8,
    #[cache(key)]
    token: &'static str,
}

#[tokio::test]
async fn loads_are_logged_in_a_span_without_row_contents() {
    let log = tempfile::NamedTempFile::new().unwrap();
    let writer = std::sync::Mutex::new(log.reopen().unwrap());
    tracing_subscriber::fmt().with_max_level(tracing::Level::TRACE).with_writer(writer).init();

    let accounts =
        |count| load::from_iter(move || (0..count).map(|id| Account { id, token: "s3cret" }));
    GlobalCache::builder("good").load(accounts(1)).await.unwrap();
    let error = GlobalCache::builder("bad").load(accounts(2)).await.unwrap_err();

    let log = std::fs::read_to_string(log.path()).unwrap();
    assert!(error.to_string().contains("s3cret") && !log.contains("s3cret"), "{log}");
    assert!(
        log.lines()
            .any(|line| line.contains("larder.load{cache=\"good\"}") && line.contains("rows=1")),
        "{log}"
    );
    assert!(
        log.lines().any(|line| line.contains("cache=\"bad\"") && line.contains("duplicate key")),
        "{log}"
    );
}
