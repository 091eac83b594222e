SwaggerUIBundle({
  url: "openapi.json",
  dom_id: "#page",
  showExtensions: true, // the x-nats-* hints
  tryItOutEnabled: true,
  validatorUrl: null, // or it would send the document to a site on the internet
});
