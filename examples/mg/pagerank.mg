# PageRank with a damping factor of 0.85. Run it with --tolerance 1e-7.
let one = const[1],
    nodes = one ; total,
    degree = one ; |>sum,
    dangling = degree ; eq[0] ; float
in
fix rank = div(one, nodes) in
  add(
    div(rank, max(degree, one)) ; <|sum ; scale[0.85],
    div(mul(rank, dangling) ; total ; scale[0.85] ; shift[0.15], nodes)
  )
