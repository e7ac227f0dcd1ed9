# The two-layer GCN of Kipf and Welling, for Cora's 7 classes.
let norm = const[1] ; <|sum ; shift[1] ; pow[-0.5] in   # 1 / √degree, counting a self-loop
def spread(H) { mul(mul(H, norm) ; add(i, <|sum), norm) } in
let conv1 = spread(dropout[0.5] ; linear[16]) ; bias,
    conv2 = spread(dropout[0.5] ; linear[7]) ; bias
in
conv1 ; relu ; conv2
