-- For the tables of ../postgres-1.
INSERT INTO coatcheck_records (key, expires_at, value) VALUES
  ('site.tools:m:zTOL3771MIn5QUGmv6kYrSlFIIdKHVg4T_vTaz3xX04.10F2nfurUV9LP806Yy3f1g', 4951345735235, decode('AQ==', 'base64')),
  ('site.tools:s:zTOL3771MIn5QUGmv6kYrSlFIIdKHVg4T_vTaz3xX04', 4951345735235, decode('ARaAdeVdNHLHdA+1uS3MHZloGT6v+ZLg+caxG/C0n3RXQVeYZ5V++iSP3p5vUwxwujXsk4Xv7tfL/gxOf2rAsNPz+vBIF8IkW7lIKeOvZvjzkOo+LTWHs+JdXw6mtrghM+p++pIRdCa1fZl1UE/aoOgWkH8Ao0ew8hi8TXx6Gd049AXhs3h+pvCN6WYbyD3tza8k40akFfeLJp1AvQxGdg2aaCFdqzUuOTsplK2YvSuu7Y/j0E/zN+VH8OlvQ8TstT8FfE4kRykK8b4hYD37xz6ES+hJkwEOsF+XjUiP8vnN3bo3ZmtWWpAPK3HUgAEIfxmuhIusa7d1o05pEG8T7ptbyrR6GQLPkxyF1YqnDLQc1c6q3fa6Zveku+beAP5bAnMb/HSXa1bWOfm+AoJWh5RwKfvY5ibBGEsZMKTpSUjGNXMHaKLiBirRavLzxr4vQzrndHqKlus3XJF1NrF4DYJ1ggU+nlXp07U1xYbCiYCGze1K/59dQDYJtU3BE9+c8tkj2oicS4YxfehkWhQLX14TvOsHjebzpsRA+BGS2kic73e8KgJUBOfuzRD8B0hZ89dwVfPLY8xkjgJ8KizvcnYqLjWEQxh5Qbs+4+v3G11STScaY8a6paXwOEO7LOVKAv7r3NDbh5u02e/24N97CZcNL9IM/HSVK8xWxV/1Up9sesK9zGOXCjTZriOYlc8d/oLzR+4+XAmw6XZIz33Wdctfec514zX3JIljciYZmfFm963kpXYshCXOpTXOwOYQJZS51il44GtJ', 'base64'));
INSERT INTO coatcheck_tags (tag, key) VALUES
  ('site.tools:HHpM7ryjcJI0ZhIKauSh1n', 'site.tools:s:zTOL3771MIn5QUGmv6kYrSlFIIdKHVg4T_vTaz3xX04'),
  ('site.tools:all', 'site.tools:s:zTOL3771MIn5QUGmv6kYrSlFIIdKHVg4T_vTaz3xX04'),
  ('site.tools:nP2XbSBEmGcPh0QDOWfVCi', 'site.tools:s:zTOL3771MIn5QUGmv6kYrSlFIIdKHVg4T_vTaz3xX04'),
  ('site.tools:10F2nfurUV9LP806Yy3f1g', 'site.tools:m:zTOL3771MIn5QUGmv6kYrSlFIIdKHVg4T_vTaz3xX04.10F2nfurUV9LP806Yy3f1g');
