-- Version 1 of the tables, with the session of ../format-1. Never make it anew: a new version gets a folder of its own.
CREATE TABLE coatcheck_records (
  key text COLLATE "C" PRIMARY KEY,
  expires_at bigint NOT NULL,
  digest text GENERATED ALWAYS AS (left(encode(sha256(value), 'hex'), 24)) STORED,
  value bytea NOT NULL
);
CREATE INDEX ON coatcheck_records (expires_at);
CREATE TABLE coatcheck_tags (
  tag text COLLATE "C",
  key text COLLATE "C" REFERENCES coatcheck_records ON DELETE CASCADE,
  PRIMARY KEY (tag, key)
);
CREATE INDEX ON coatcheck_tags (key);
COMMENT ON TABLE coatcheck_records IS 'Coatcheck tables, version 1';

INSERT INTO coatcheck_records (key, expires_at, value) VALUES (
  's:xw5WZUWInIgm1UCWfE473_JqXF7XD94uSAoUnnH_FmY',
  4889289600000,
  decode('AcY4t/v0ZhbtA6iNDMFoO7+z34GKinaa1pO3n6BtOeOp48iiAbL088TP9zRaNTUqNBqv0kYMF+aFGQ3uxVD29XwmHfKhojkK3E6+nCq5VPQs51JGTC4JqxRiuzaBIsXg1TXlQjERNTc/m/mRByiyuMqMUGHtRZXD6Dod4wEvM2STN5mLogvFC4ca3nEfW3YsVz3OBhk8DNV9OtH1J21A4JVr/5i3x2ZILrMBLqeaJwMRz9e0+7t498Pe+/WSr5qVnFv8YGuEaIxDGlW/3G+JZGYE9Q5V9kNI1fMB9KGN6i0waBgO6egIvUuNoj2c9gTxtmJib+wP/CxOQIYMqx2Mqk1GfOPTx2mm9WsKOlH3+t6pKkeQG5dXfVUooAlcJEjBQZMt1z404bWGGKf23KptZOSCMgvAaFEYLM9vKedyBJrhu1rQV31ZIsBXKUS9316fDPMUO9tO3Kyv4Jnb/Bfgp3aChKUf2KMpRkVTVU8V+wPM+ygi897rygvbugHRUVrPmrmNTkxXr+ijAwvUv4U0NZyVc7ki6RCVEoKomIUoY/9tFeUEmcn1o6y4iFIL189t8kps3he/21WtaQ3G9OpSjW9y14pkrV7ofW+JzuP5gI8seGP8vlHAAOZrj36K7T2lKWW5uG8r/Acxf3ykyR5mr2eyfkOu7jh8eMiaWd0Tud+LyEz0vmPPqfxdpJfnnJXbABT/h81kddKHTUXoxj0UEEQ9GZuH9nR/Vh+Q/wBd5WzT29ckLW4LtP3XNxK4K5BUb0d6NlPI0fc6v8pzvLRaJgvCSM9EJiL28qA+Q4rrtay9+jJDgMw4cNUUZNPFsyBfozgxPF095tpEtWFPPy/BWhSA4Xy8wIVKGKKHaFbC5zj2hKwxC1w/Qg9UBHSZgYQ6gYfigorqTYuNPmkmyhCeL1b8z5yYRDwyS7SeNd7nasXZnHLr4t4GMkrA7q0cIzrrA1n5CRBvizF5DVKt5jDeh3tQubvFafJG9nBkOZESv2xtte9iAshQd6Da8g4TEcG5PGkOTRI6eTgVDIR9lmqBnMf75TZf/DIFOao4RSLnvgnv0zG2z/l/ZqAQkb9Rj8/uU2J18X9jbJTbjWZdGmrxp78u+hTnkCogtoarLEBJ1g8cvy45/I4X3PsN6lIlyTLLXEcI5tVzBeBqE8HNf2Ep4S6fjJKkGfosgGy1gDlXS1g/dtWSTjDIHTG1q0ogVWvqRZM9hpC0GfdvexLC2SuL7q5/p+rzyyRyVfGlxi4g5ZAtIZjcizgh8BkcXSwKBQ+v95Ecfpa6WFQXN4Ll2lzzLskex5xbCchYsRIxztKee5B4ATnKYi5PJ/f8wB+wbjlO1pyUtQv/ueAgwnudMCd6/2PZW5QwPVBeTMhWpHz5/fC/T9MyxlrEfifYHekS8Y07Eu4XRnzE4k+sJ3xdqjevw9fBLGDjY2c=', 'base64')
);
INSERT INTO coatcheck_tags (tag, key) VALUES
  ('all', 's:xw5WZUWInIgm1UCWfE473_JqXF7XD94uSAoUnnH_FmY'),
  ('nP2XbSBEmGcPh0QDOWfVCi', 's:xw5WZUWInIgm1UCWfE473_JqXF7XD94uSAoUnnH_FmY'),
  ('i2ffYj9-aL3QzuZxpNHlbC', 's:xw5WZUWInIgm1UCWfE473_JqXF7XD94uSAoUnnH_FmY');
