//! The derive's error messages.

#[test]
fn each_mistake_gives_one_message() {
    trybuild::TestCases::new().compile_fail("ui/*.rs");
}
