use syn::parse::{Parse, ParseStream};
use syn::punctuated::Punctuated;
use syn::{Ident, Token, Type};

/// An item of `columns(…)`: a column that is no field of the struct itself, as in `identity.id: Uuid`.
pub(crate) struct DeclaredColumn {
    pub(crate) name: Ident,
    /// The embedded structs that lead to it. Empty if the struct does not hold it, or does not say where.
    pub(crate) inside: Vec<Ident>,
    pub(crate) ty: Option<Type>,
}

impl Parse for DeclaredColumn {
    fn parse(input: ParseStream<'_>) -> syn::Result<Self> {
        let mut inside: Vec<_> = Punctuated::<Ident, Token![.]>::parse_separated_nonempty(input)?.into_iter().collect();
        let name = inside.pop().ok_or_else(|| input.error("name a column"))?;
        let ty = input.parse::<Option<Token![:]>>()?.map(|_| input.parse()).transpose()?;
        Ok(Self { name, inside, ty })
    }
}
