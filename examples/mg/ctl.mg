# CTL model checking. Nodes are states and edges are transitions; every state has one.
# The result has a label for each formula at the end: true in the states that satisfy it.
def EX(P) { P ; |>any } in
def AX(P) { P ; |>all } in
def EU(P, Q) { fix Z = false in or(Q, and(P, EX(Z))) } in
def AU(P, Q) { fix Z = false in or(Q, and(P, AX(Z))) } in
def EG(P) { fix Z = true in and(P, EX(Z)) } in
def AG(P) { fix Z = true in and(P, AX(Z)) } in
def EF(P) { EU(true, P) } in
def AF(P) { AU(true, P) } in

let idle = eq[0], busy = eq[1], failed = gt[4] in

EF(failed)              # it can fail
  || EG(busy)           # it can stay busy for ever
  || AG(AF(idle))       # it always becomes idle again
