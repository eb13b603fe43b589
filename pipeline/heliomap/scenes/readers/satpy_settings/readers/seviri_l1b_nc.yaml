# satpy lays this over its own settings, which know only the name of an order that includes HRV.
file_types:
  seviri_l1b_nc:
    file_patterns:
      - 'W_XX-EUMETSAT-Darmstadt,{channels},{satid:4s}+SEVIRI_C_EUMG_{start_time:%Y%m%d%H%M%S}.nc'
