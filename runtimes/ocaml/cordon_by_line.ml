(* Opened in every source file. It flushes stdout after the usual ways to print a line, so that output is streamed
   and survives a kill. OCaml's channels cannot buffer by line. *)

let print_string text =
  print_string text;
  if String.contains text '\n' then flush stdout

let print_char letter =
  print_char letter;
  if letter = '\n' then flush stdout

module Printf = struct
  include Printf

  let printf format = kfprintf flush stdout format
end
