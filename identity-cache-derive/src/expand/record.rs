//! The cached record, and how it is loaded, written out and read back.

use proc_macro2::TokenStream;
use quote::{format_ident, quote, quote_spanned};
use syn::spanned::Spanned;

use super::types::{Key, adapter, column, decimal_parts, spelling, value_in};
use super::{cached_name, description, text};
use crate::attributes::Has;
use crate::model::{Model, Place};

/// What a cached record holds for one association.
fn held(has: &Has) -> TokenStream {
    let target = &has.target;
    let item =
        if has.embed { quote!(::identity_cache::Cached<#target>) } else { quote!(::identity_cache::Id<#target>) };
    if has.one { quote!(::core::option::Option<#item>) } else { quote!(::std::vec::Vec<#item>) }
}

fn contents(model: &Model) -> TokenStream {
    let name = &model.name;
    let held = model.has.iter().map(held);
    quote!((#name, #(#held,)* ::identity_cache::__private::Extras))
}

pub(super) fn codec_name(nth: usize) -> syn::Ident {
    format_ident!("__CODEC_{nth}")
}

pub(super) fn definition(model: &Model) -> TokenStream {
    let visibility = &model.visibility;
    let cached = cached_name(model);
    let contents = contents(model);
    let doc =
        format!("A [`{}`] from the cache, with its associations. It is read-only, and cheap to clone.", model.name);
    quote! {
        #[doc = #doc]
        #[derive(::core::clone::Clone)]
        #visibility struct #cached(::std::sync::Arc<#contents>);
    }
}

pub(super) fn impls(model: &Model) -> TokenStream {
    let standard = standard(model);
    let stored = stored(model);
    let loaded = loaded(model);
    let cached_record = cached_record(model);
    quote!(#standard #cached_record #stored #loaded)
}

fn cached_record(model: &Model) -> TokenStream {
    let name = &model.name;
    let cached = cached_name(model);
    let embedded = || model.has.iter().enumerate().filter(|(_, has)| has.embed);
    let targets = embedded().map(|(_, has)| &has.target);
    let entries = embedded().map(|(nth, has)| {
        let key = text(&has.name);
        let place = syn::Index::from(nth + 1);
        let value = if has.one {
            quote!(One(self.0.#place.as_ref(), ::core::marker::PhantomData))
        } else {
            quote!(Many(&self.0.#place))
        };
        quote!(to.serialize_entry(#key, &__p::Embedded::<_, __D>::#value)?;)
    });
    quote! {
        impl __ic::CachedRecord for #cached {
            const DERIVED: __p::Derived = __p::Derived;
            fn try_into_row(self) -> ::core::result::Result<#name, Self> {
                ::std::sync::Arc::try_unwrap(self.0).map(|record| record.0).map_err(Self)
            }
        }
        impl<__D> __p::SerializeEmbeds<__p::Deeper<__D>> for #cached
        where for<'__x> #name: __p::serde::Serialize, #(for<'__x> __ic::Cached<#targets>: __p::SerializeEmbeds<__D>,)*
        {
            fn serialize_embeds<__M: __p::serde::ser::SerializeMap>(&self, to: &mut __M) -> ::core::result::Result<(), __M::Error> {
                let _ = &to;
                #(#entries)*
                ::core::result::Result::Ok(())
            }
        }
    }
}

/// Those that the model may lack hold only if it has them; `for<'__x>` defers the check.
fn standard(model: &Model) -> TokenStream {
    let name = &model.name;
    let cached = cached_name(model);
    let contents = contents(model);
    quote! {
        impl ::core::ops::Deref for #cached {
            type Target = #name;
            #[inline]
            fn deref(&self) -> &#name { &self.0.0 }
        }
        impl ::core::convert::AsRef<#name> for #cached {
            fn as_ref(&self) -> &#name { self }
        }
        impl ::core::fmt::Debug for #cached where for<'__x> #name: ::core::fmt::Debug {
            fn fmt(&self, f: &mut ::core::fmt::Formatter<'_>) -> ::core::fmt::Result { ::core::fmt::Debug::fmt(&self.0.0, f) }
        }
        impl ::core::cmp::PartialEq for #cached where for<'__x> #contents: ::core::cmp::PartialEq {
            fn eq(&self, other: &Self) -> bool { *self.0 == *other.0 }
        }
        impl ::core::cmp::Eq for #cached where for<'__x> #contents: ::core::cmp::Eq {}
        impl ::core::hash::Hash for #cached where for<'__x> #contents: ::core::hash::Hash {
            fn hash<__H: ::core::hash::Hasher>(&self, to: &mut __H) { ::core::hash::Hash::hash(&*self.0, to) }
        }
        impl __p::serde::Serialize for #cached where for<'__x> #name: __p::serde::Serialize {
            fn serialize<__T: __p::serde::Serializer>(&self, to: __T) -> ::core::result::Result<__T::Ok, __T::Error> {
                __p::serde::Serialize::serialize(&self.0.0, to)
            }
        }
        impl __p::Record for #name {
            type Model = Self;
            fn parts(&self) -> (&Self, __Option<&#cached>) { (self, __Option::None) }
        }
        impl __p::Record for #cached {
            type Model = #name;
            fn parts(&self) -> (&#name, __Option<&Self>) { (self, __Option::Some(self)) }
        }
    }
}

fn stored(model: &Model) -> TokenStream {
    let name = &model.name;
    let table = &model.table;
    let cached = cached_name(model);
    let key = Key::of(model, &model.primary_key);
    let fields = description::fields(model);
    let key_columns = &key.columns;
    let key_value = key.value_in(&quote!(self));
    let key_codec = key.codec();
    let extras = syn::Index::from(model.has.len() + 1);
    let codecs: Vec<_> = model.fields_and_columns().enumerate().map(|(nth, _)| codec_name(nth)).collect();
    let definitions = model.fields_and_columns().zip(&codecs).map(|(field, codec)| {
        let ty = &field.ty;
        let adapter = adapter(&field.ty);
        let parts = decimal_parts(&field.ty);
        quote_spanned!(ty.span()=> const #codec: __p::Codec<#ty> = { #parts __p::Probe::<#adapter, #ty>::CODEC };)
    });
    let field_codecs = &codecs[..model.fields.len()];
    let names: Vec<_> = model.fields.iter().map(|field| &field.name).collect();
    quote! {
        #(#definitions)*
        impl __p::Model for #name {
            type Cached = #cached;
            type Key = #key_columns;
            type DieselTable = #table::table;
            const FIELDS: &'static [__p::Field] = #fields;
            const KEY_CODEC: __p::KeyCodec<__ic::Id<Self>> = #key_codec;

            #[inline]
            fn description() -> &'static __p::Description { &__DESCRIPTION }
            fn primary_key_value(&self) -> __ic::Id<Self> { #key_value }
            fn extras(record: &#cached) -> &__p::Extras { &record.0.#extras }

            fn encode_fields(&self, out: &mut __p::Encoder<'_>) -> ::core::result::Result<(), __p::Unfit> {
                #((#field_codecs.put)(&self.#names, out)?;)*
                ::core::result::Result::Ok(())
            }

            #[inline]
            fn decode_fields(from: &mut __p::Decoder<'_>) -> ::core::result::Result<Self, __p::Unfit> {
                ::core::result::Result::Ok(Self { #(#names: (#field_codecs.take)(from)?,)* })
            }
        }
    }
}

/// The methods of `Load` that write a whole record and read it back.
fn record_codec(model: &Model) -> TokenStream {
    let cached = cached_name(model);
    let extras = syn::Index::from(model.has.len() + 1);
    let puts = model.has.iter().enumerate().map(|(nth, Has { target, embed, .. })| {
        let place = syn::Index::from(nth + 1);
        let put = if *embed {
            quote!(<#target as __p::Load<__DB>>::encode_record)
        } else {
            quote!(__p::put_id::<__DB, #target>)
        };
        quote!(out.list(record.0.#place.as_slice(), #put)?;)
    });
    let takes = model.has.iter().map(|Has { target, embed, one, .. }| {
        let take = if *embed {
            quote!(<#target as __p::Load<__DB>>::decode_record)
        } else {
            quote!(__p::take_id::<__DB, #target>)
        };
        if *one { quote!(from.option(#take)?) } else { quote!(from.list(#take)?) }
    });
    let id_lists = model.has.iter().enumerate().filter(|(_, has)| !has.embed && !has.one);
    let heads = id_lists.map(|(nth, Has { target, .. })| {
        let place = syn::Index::from(nth + 1);
        quote!(__p::put_head_of_ids::<__DB, #target>(&record.0.#place, out)?)
    });
    quote! {
        fn encode_heads(record: &#cached, out: &mut __p::Encoder<'_>) -> ::core::result::Result<bool, __p::Unfit> {
            let _ = (record, &out);
            ::core::result::Result::Ok(false #(| #heads)*)
        }

        fn encode_record(record: &#cached, out: &mut __p::Encoder<'_>) -> ::core::result::Result<(), __p::Unfit> {
            __p::put_row(&record.0.0, &record.0.#extras, out)?;
            #(#puts)*
            ::core::result::Result::Ok(())
        }

        fn decode_record(from: &mut __p::Decoder<'_>) -> ::core::result::Result<#cached, __p::Unfit> {
            let (row, extras) = __p::take_row::<__DB, Self>(from)?;
            ::core::result::Result::Ok(#cached(::std::sync::Arc::new((row, #(#takes,)* extras))))
        }
    }
}

fn loaded(model: &Model) -> TokenStream {
    let name = &model.name;
    let cached = cached_name(model);
    let Key { columns: key, ty: key_type, .. } = Key::of(model, &model.primary_key);
    let lists: Vec<_> = (0..model.has.len()).map(|nth| format_ident!("list_{nth}")).collect();
    let bounds = model.has.iter().map(|Has { target, embed, .. }| {
        if *embed {
            quote!(#target: __p::Load<__DB>)
        } else {
            quote!(<#target as __p::Model>::Key: __p::Read<__DB> + __p::Write<__DB>)
        }
    });
    let loads = model.has.iter().enumerate().map(|(nth, Has { target, embed, .. })| {
        let load = if *embed { quote!(load_embedded) } else { quote!(load_ids) };
        quote!(__p::#load::<__DB, #target>(executor, &__DESCRIPTION, #nth, &owners))
    });
    let takes = model.has.iter().zip(&lists).map(|(has, list)| {
        let next = quote!(::core::iter::Iterator::next(&mut #list).unwrap_or_default());
        if has.one { quote!(__p::shape::first(#next)) } else { next }
    });
    let owners = if model.has.is_empty() {
        quote!(let _ = executor;)
    } else {
        quote!(let owners = __p::owner_keys::<__DB, Self>(&rows)?;)
    };

    // A field that is only ever read need not be `ToSql`.
    let writable = |field: &&crate::model::Field| {
        field.diesel.is_column()
            && !matches!(field.place, Place::Unknown)
            && spelling(&field.ty) != "()"
            && (field.diesel.deserialize_as.is_none()
                || field.diesel.serialize_as.is_some()
                || model.primary_key.contains(&field.name))
    };
    let writable: Vec<_> = model.fields_and_columns().enumerate().filter(|(_, field)| writable(field)).collect();
    let columns: Vec<_> = writable.iter().map(|(_, field)| column(model, field)).collect();
    let places = writable.iter().map(|(nth, _)| nth);
    let values = writable.iter().map(|(_, field)| match field.place {
        Place::Own => field.in_row(&quote!(self)),
        _ => value_in(field, &quote!(self)),
    });
    let record_codec = record_codec(model);
    let types = writable.iter().map(|(_, field)| &field.ty);
    quote! {
        impl<__DB: __p::Backend> __p::Load<__DB> for #name
        where Self: __p::Selected<__DB>, #key: __p::Read<__DB> + __p::Write<__DB> + __p::Columns<Value = #key_type>, #(#bounds,)*
        {
            #record_codec

            fn assemble(rows: __Vec<Self>, extras: __Vec<__p::Extras>, executor: &mut dyn __p::SqlExecutor<__DB>) -> __p::BoxFuture<'_, __p::diesel::QueryResult<__Vec<#cached>>> {
                ::std::boxed::Box::pin(async move {
                    #owners
                    #(let mut #lists = ::core::iter::IntoIterator::into_iter(#loads.await?);)*
                    let mut extras = ::core::iter::IntoIterator::into_iter(extras);
                    ::core::result::Result::Ok(__p::shape::each(rows, |row| {
                        let extras = ::core::iter::Iterator::next(&mut extras).unwrap_or_default();
                        #cached(::std::sync::Arc::new((row, #(#takes,)* extras)))
                    }))
                })
            }
        }

        impl<__DB: __p::Backend> __p::Fields<__DB> for #name
        where Self: __p::Load<__DB>, #(#columns: __p::Write<__DB> + __p::Columns<Value = #types>,)*
        {
            fn write_field(&self, nth: usize, out: &mut __p::Values) -> __p::diesel::QueryResult<()> {
                match nth {
                    #(#places => <#columns as __p::Write<__DB>>::write(&#values, out),)*
                    _ => ::core::result::Result::Ok(()),
                }
            }
        }
    }
}
