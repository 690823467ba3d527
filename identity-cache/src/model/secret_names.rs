//! Telling by its name that a column may hold a secret.

const SECRET_WORDS: &str =
    "password passwd pwd passphrase passcode secret token apikey salt otp totp credential cvv cvc ssn privkey";

/// A key or a code is a secret after one of these words.
const SECRET_KINDS: &str =
    "api access private signing encryption session master license recovery backup reset verification";

/// If one of these words follows the secret word, the column holds metadata and not the secret itself, as in
/// `token_expires_at`.
const FACTS: &str =
    "id at on date time expires expiry expiration count type kind name enabled required used iterations length";

fn is_among(word: &str, words: &str) -> bool {
    words.split(' ').any(|known| known == word || word.strip_suffix('s') == Some(known))
}

/// The words of `snake_case` and `camelCase` alike, in lower case and without digits.
fn words_of(name: &str) -> Vec<String> {
    let mut spaced = String::new();
    for (previous, letter) in std::iter::once(' ').chain(name.chars()).zip(name.chars()) {
        if previous.is_lowercase() && letter.is_uppercase() {
            spaced.push(' ');
        }
        spaced.push(if letter.is_alphabetic() { letter.to_ascii_lowercase() } else { ' ' });
    }
    spaced.split_whitespace().map(String::from).collect()
}

pub(crate) fn is_named_like_secret(column: &str) -> bool {
    let words = words_of(column);
    let is_secret_at = |at: &usize| {
        let word = &words[*at];
        is_among(word, SECRET_WORDS)
            || word.contains("password")
            || (is_among(word, "key code")
                && at.checked_sub(1).is_some_and(|before| is_among(&words[before], SECRET_KINDS)))
    };
    let is_flag = words.first().is_some_and(|first| is_among(first, "has is needs"));
    let last_secret = (0..words.len()).rfind(is_secret_at);
    !is_flag && last_secret.is_some_and(|at| !words[at + 1..].iter().any(|word| is_among(word, FACTS)))
}

/// The warning for a model's field that is named like a secret.
pub(crate) fn undeclared_field(model: &str, field: &str) -> String {
    format!(
        "`{model}::{field}` is named like a secret, and is cached as it is; \
         mark it `#[identity_cache(secret)]`, or `#[identity_cache(secret = false)]`"
    )
}

/// The warning for a column that is named like a secret, in a table that cached queries read.
pub(crate) fn undeclared_column(table: &crate::key::TableName, column: &str) -> String {
    format!(
        "`{table}.{column}` is named like a secret, and is cached as it is; \
         give it to `capture::Table::secret`, or to `not_secret`"
    )
}

#[cfg(test)]
mod tests {
    use super::is_named_like_secret;

    #[test]
    fn a_secret_is_told_from_a_fact_about_one() {
        let secrets = "password password_hash encrypted_password PasswordDigest passwordhash api_key apiKey APIKEY \
                       gh_access_token refresh_tokens totp_secret private_key salt recovery_codes token2 PWD";
        let others = "email key code hash sort_key zip_code token_id password_changed_at has_password tokenizer \
                      secretary password_iterations token_type basalt";
        assert_eq!(secrets.split(' ').find(|name| !is_named_like_secret(name)), None);
        assert_eq!(others.split(' ').chain([""]).find(|name| is_named_like_secret(name)), None);
    }
}
