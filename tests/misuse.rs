//! Each misuse fails to compile, with a message at the token at fault.

#[test]
fn misuse_fails_to_compile() {
    trybuild::TestCases::new().compile_fail("tests/ui/*.rs");
}
