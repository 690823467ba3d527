//! The filter of an association or an index, from Rust's syntax to SQL's.
//!
//! It may name only columns and literals. The clock or another table could change its outcome with
//! no write to expire it.

use syn::{BinOp, Expr, Ident, Lit, LitStr, UnOp};

/// A piece of an index's filter: a field of the model, or SQL around it.
pub(crate) enum Term {
    Field(Ident),
    Sql(String),
}

impl Term {
    pub(crate) fn field(&self) -> Option<&Ident> {
        if let Self::Field(field) = self { Some(field) } else { None }
    }
}

/// Several tests must all hold.
pub(super) fn terms(tests: &[Expr]) -> syn::Result<Vec<Term>> {
    let mut terms = Vec::new();
    for test in tests {
        terms.extend((!terms.is_empty()).then(|| Term::Sql("AND".into())));
        bracketed(test, &mut terms)?;
    }
    Ok(terms)
}

/// Databases, and their settings, disagree on what a backslash in a string means.
pub(super) fn checked(text: LitStr) -> syn::Result<LitStr> {
    if text.value().contains(['\\', '\0']) {
        return Err(syn::Error::new(text.span(), "this text may not hold a backslash or a NUL"));
    }
    Ok(text)
}

fn is_none(expr: &Expr) -> bool {
    matches!(expr, Expr::Path(path) if path.path.is_ident("None"))
}

fn bracketed(expr: &Expr, terms: &mut Vec<Term>) -> syn::Result<()> {
    terms.push(Term::Sql("(".into()));
    write(expr, terms)?;
    terms.push(Term::Sql(")".into()));
    Ok(())
}

fn write(expr: &Expr, terms: &mut Vec<Term>) -> syn::Result<()> {
    let unsupported = || {
        let mend = "a filter compares fields with literals or `None`, and joins tests with `&&`, `||` and `!`; \
            write an enum's value as the database spells it, as in `status == \"live\"`";
        syn::Error::new_spanned(expr, mend)
    };
    let sql = match expr {
        Expr::Paren(inner) => return write(&inner.expr, terms),
        Expr::Group(inner) => return write(&inner.expr, terms),
        Expr::Path(path) if !is_none(expr) => {
            terms.push(Term::Field(path.path.get_ident().ok_or_else(unsupported)?.clone()));
            return Ok(());
        }
        Expr::Unary(unary) => {
            terms.push(Term::Sql(match unary.op {
                UnOp::Not(_) => "NOT".into(),
                UnOp::Neg(_) => "-".into(),
                _ => return Err(unsupported()),
            }));
            return bracketed(&unary.expr, terms);
        }
        Expr::Binary(binary) => {
            bracketed(&binary.left, terms)?;
            let (operator, complete) = match binary.op {
                BinOp::Eq(_) if is_none(&binary.right) => ("IS NULL", true),
                BinOp::Ne(_) if is_none(&binary.right) => ("IS NOT NULL", true),
                BinOp::Eq(_) => ("=", false),
                BinOp::Ne(_) => ("<>", false),
                BinOp::Lt(_) => ("<", false),
                BinOp::Le(_) => ("<=", false),
                BinOp::Gt(_) => (">", false),
                BinOp::Ge(_) => (">=", false),
                BinOp::And(_) => ("AND", false),
                BinOp::Or(_) => ("OR", false),
                _ => return Err(unsupported()),
            };
            terms.push(Term::Sql(operator.into()));
            return if complete { Ok(()) } else { bracketed(&binary.right, terms) };
        }
        Expr::Lit(literal) => match &literal.lit {
            Lit::Bool(truth) => if truth.value { "TRUE" } else { "FALSE" }.into(),
            Lit::Int(number) => number.base10_digits().into(),
            Lit::Float(number) => number.base10_digits().into(),
            Lit::Str(text) => format!("'{}'", checked(text.clone())?.value().replace('\'', "''")),
            _ => return Err(unsupported()),
        },
        _ => return Err(unsupported()),
    };
    terms.push(Term::Sql(sql));
    Ok(())
}
