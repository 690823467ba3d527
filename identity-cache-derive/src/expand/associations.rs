//! The accessors and functions of `cache_has_many`, `cache_has_one` and `cache_belongs_to`.

use proc_macro2::{Span, TokenStream};
use quote::{format_ident, quote, quote_spanned};
use syn::{Ident, Path};

use super::types::without_option;
use super::{Function, cached_name, text, tuple};
use crate::attributes::{BelongsTo, Has};
use crate::model::{Field, Model};

pub(super) fn expand(model: &Model) -> TokenStream {
    let has = model.has.iter().enumerate().map(|(nth, has)| expand_has(model, nth, has));
    let plain = model.belongs_to.iter().filter(|belongs| belongs.owners.is_empty());
    let belongs = plain.map(|belongs| {
        let target = &belongs.target;
        let parent = parent_of(model, belongs, &belongs.target, &quote!(true));
        let followed =
            Followed { name: &belongs.name, output: quote!(__Option<__ic::Cached<#target>>), models: vec![target] };
        let name = &model.name;
        let include = followed.include(model, &parent);
        let fetch = followed.function(model).fetching(model);
        quote!(impl #name { #include #fetch })
    });
    has.chain(belongs).collect()
}

/// The prefetch of the `target` that a row refers to, if it passes `test`.
pub(super) fn parent_of(model: &Model, belongs: &BelongsTo, target: &Path, test: &TokenStream) -> TokenStream {
    let part = |field: &Field| {
        let ty = without_option(&field.ty);
        let place = field.in_row(&quote!(row));
        let value = quote!(::core::clone::Clone::clone(__p::Nullable::<#ty>::present(&#place)?));
        quote_spanned!(belongs.name.span()=> __p::shape::convert(#value)?)
    };
    let id = tuple(belongs.foreign_key.iter().filter_map(|key| model.field(key)).map(part));
    quote!(__p::belongs_to::<__DB, Self, #target>(|row| if #test { __Option::Some(#id) } else { __Option::None }))
}

/// An association that can be fetched.
pub(super) struct Followed<'a> {
    pub(super) name: &'a Ident,
    pub(super) output: TokenStream,
    /// The models that following it may load.
    pub(super) models: Vec<&'a Path>,
}

impl Followed<'_> {
    fn bounds(&self, backend: &TokenStream) -> TokenStream {
        let models = &self.models;
        quote!(#(#models: __p::Load<#backend>,)*)
    }

    fn include_name(&self) -> Ident {
        format_ident!("include_{}", text(self.name), span = Span::call_site())
    }

    pub(super) fn include(&self, model: &Model, prefetch: &TokenStream) -> TokenStream {
        let visibility = &model.visibility;
        let name = self.include_name();
        let output = &self.output;
        let bounds = self.bounds(&quote!(__DB));
        let doc = format!("Names `{}` for a prefetch.", text(self.name));
        quote! {
            #[doc = #doc]
            #visibility fn #name<__DB: __p::Backend>() -> __ic::Prefetch<__DB, Self, #output> where #bounds { #prefetch }
        }
    }

    pub(super) fn function(&self, model: &Model) -> Function {
        let owner = &model.name;
        let include = self.include_name();
        Function {
            name: text(self.name),
            doc: format!("Fetches `{}`. A reference to a row that does not exist finds nothing.", text(self.name)),
            method: true,
            arguments: TokenStream::new(),
            output: self.output.clone(),
            bounds: [quote!(__S::Backend), quote!(__DB)].map(|backend| self.bounds(&backend)),
            request: quote!(#owner::#include().of_one(self)),
        }
    }
}

fn expand_has(model: &Model, nth: usize, has: &Has) -> TokenStream {
    let owner = &model.name;
    let cached = cached_name(model);
    let visibility = &model.visibility;
    let (Has { name, target, embed, one, .. }, place) = (has, syn::Index::from(nth + 1));
    let record = quote!(__ic::Cached<#target>);
    let own_path = Path::from(owner.clone());
    let output = if *one { quote!(__Option<#record>) } else { quote!(__Vec<#record>) };
    let followed = Followed { name, output, models: vec![&own_path, target] };

    let (mut accessor, item, what) = match (embed, one) {
        (true, _) => (name.clone(), record.clone(), "What is embedded as"),
        (false, true) => (format_ident!("{name}_id"), quote!(__ic::Id<#target>), "The primary key of"),
        (false, false) => (format_ident!("{name}_ids"), quote!(__ic::Id<#target>), "The primary keys of"),
    };
    accessor.set_span(Span::call_site());
    let doc = format!("{what} `{}`, as it was when this record was fetched. It takes no I/O.", text(name));
    let (returned, view) =
        if *one { (quote!(__Option<&#item>), quote!(as_ref)) } else { (quote!(&[#item]), quote!(as_slice)) };

    let slice = quote!(|owner| owner.0.#place.as_slice());
    let list = if *embed {
        quote!(__p::embedded::<__DB, Self, _>(#slice))
    } else {
        quote!(__p::referenced::<__DB, Self, #target>(#slice))
    };
    let include = followed.include(model, &if *one { quote!(#list.map(__p::shape::first)) } else { list });

    let mut fetches = Vec::new();
    if !embed {
        fetches.push(followed.function(model).fetching(model));
    }
    if !embed && !one {
        let page = Function {
            name: format!("{}_page", text(name)),
            doc: format!("One page of `{}`, with their total. Only that page's rows are fetched.", text(name)),
            arguments: quote!(page: __ic::Page<__ic::Id<#target>>),
            output: quote!(__ic::Paged<#record>),
            request: quote!(__p::page_of_referenced::<_, #owner, #target>(self, #nth, #slice, page)),
            ..followed.function(model)
        };
        fetches.push(page.fetching(model));
    }
    quote! {
        impl #owner { #include #(#fetches)* }
        impl #cached {
            #[doc = #doc]
            #[must_use]
            #visibility fn #accessor(&self) -> #returned { self.0.#place.#view() }
            #(#fetches)*
        }
    }
}
