//! The routes. They fetch through the cache and write with plain Diesel.

use axum::Json;
use axum::http::StatusCode;
use axum::response::{IntoResponse, Response};
use diesel::result::{DatabaseErrorKind, Error as DieselError};
use identity_cache::Error;
use serde::Serialize;

use crate::models::{CachedProduct, CachedShop, CachedVariant};

pub struct Failure(Error);

impl<E: Into<Error>> From<E> for Failure {
    fn from(error: E) -> Self {
        Self(error.into())
    }
}

impl IntoResponse for Failure {
    fn into_response(self) -> Response {
        match self.0 {
            Error::NotFound => StatusCode::NOT_FOUND,
            Error::Database(DieselError::DatabaseError(DatabaseErrorKind::UniqueViolation, _)) => StatusCode::CONFLICT,
            other => {
                eprintln!("{other}");
                StatusCode::INTERNAL_SERVER_ERROR
            }
        }
        .into_response()
    }
}

pub type Reply<T> = Result<T, Failure>;

#[derive(Serialize)]
pub struct ProductPage {
    #[serde(flatten)]
    product: CachedProduct,
    variants: Vec<CachedVariant>,
    shop: Option<CachedShop>,
}

pub fn page(product: CachedProduct, shop: Option<CachedShop>) -> ProductPage {
    ProductPage { variants: product.variants().to_vec(), product, shop }
}

pub fn found<T>(value: Option<T>) -> Reply<Json<T>> {
    Ok(Json(value.ok_or(Error::NotFound)?))
}

pub fn changed(rows: usize) -> StatusCode {
    if rows == 0 { StatusCode::NOT_FOUND } else { StatusCode::NO_CONTENT }
}

/// The handlers for one connection type. An application has one database, and needs no macro.
macro_rules! routes {
    ($module:ident, $connection:ty) => {
        pub mod $module {
            use axum::extract::{Path, State};
            use axum::routing::{get, put};
            use axum::{Json, Router, http::StatusCode};
            use diesel::{ExpressionMethods, QueryDsl};
            use diesel_async::RunQueryDsl;
            use identity_cache::IdentityCache;

            use super::{ProductPage, Reply, changed, found, page};
            use crate::models::*;

            type Pool = identity_cache::Bb8Pool<$connection>;

            pub fn router(pool: Pool) -> Router {
                Router::new()
                    .route("/shops/{id}/products", get(list_products).post(add_product))
                    .route("/products/{handle}", get(show_product).delete(remove_product))
                    .route("/variants/{id}", put(set_price))
                    .with_state(pool)
            }

            async fn list_products(State(pool): State<Pool>, Path(id): Path<i32>) -> Reply<Json<Vec<ProductPage>>> {
                // Each product asks for its shop, which the request's memo answers.
                let request = pool.memoized();
                let mut pages = Vec::new();
                for product in Shop::fetch(&request, id).await?.fetch_products(&request).await? {
                    let shop = product.fetch_shop(&request).await?;
                    pages.push(page(product, shop));
                }
                Ok(Json(pages))
            }

            async fn show_product(State(pool): State<Pool>, Path(handle): Path<String>) -> Reply<Json<ProductPage>> {
                let Json(product) = found(Product::fetch_by_handle(&pool, handle).await?)?;
                let shop = product.fetch_shop(&pool).await?;
                Ok(Json(page(product, shop)))
            }

            async fn add_product(
                State(pool): State<Pool>,
                Path(id): Path<i32>,
                Json(new): Json<NewProduct>,
            ) -> Reply<StatusCode> {
                let row = (products::shop_id.eq(Shop::fetch(&pool, id).await?.id), new);
                diesel::insert_into(products::table).values(row).execute(&mut pool.get().await?).await?;
                Ok(StatusCode::CREATED)
            }

            async fn remove_product(State(pool): State<Pool>, Path(handle): Path<String>) -> Reply<StatusCode> {
                let delete = diesel::delete(products::table.filter(products::handle.eq(handle)));
                Ok(changed(delete.execute(&mut pool.get().await?).await?))
            }

            async fn set_price(
                State(pool): State<Pool>,
                Path(id): Path<i32>,
                Json(price): Json<Price>,
            ) -> Reply<StatusCode> {
                let update = diesel::update(variants::table.find(id)).set(price);
                Ok(changed(update.execute(&mut pool.get().await?).await?))
            }
        }
    };
}

routes!(postgres, diesel_async::AsyncPgConnection);
routes!(sqlite, crate::Sqlite);
