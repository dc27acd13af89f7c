/// Implements a tonic service with the type's own methods of the same names. Each takes its request
/// message, and gives its reply or an error that converts to a status. The messages are in `pb`.
#[macro_export]
macro_rules! serve {
    ($service:ident for $type:ty { $($method:ident: $request:ident -> $reply:ident,)+ }) => {
        #[tonic::async_trait]
        impl $service for $type {$(
            async fn $method(&self, request: tonic::Request<pb::$request>) -> tonic::Result<tonic::Response<pb::$reply>> {
                Ok(Self::$method(self, request.into_inner()).await?.into())
            }
        )+}
    };
}
