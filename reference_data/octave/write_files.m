% Writes the other files of this folder. Run it here, with the control package: octave write_files.m
pkg load control
save_header_format_string(["# Created by Octave " version()]);

A = [0.5 1 0; -1 0.25 2; 1 0 1.5];
B = [1 0; 0 0; 1 2];
Q = [2 1 0; 1 3 0; 0 0 1];
R = [2 1; 1 3];
S = [0.25 0; 0 0.5; 0 0];
E = [2 0 1; 0 1 0; -0.5 0 1];
C = [1 0 1; 0 1 0];
N = [0.25 0; 0.5 0.25];
F = [1 2; -3 4];
stable = A / 8 - eye(3) / 2;

% Rows of function, arguments and outputs.
calls = {
  "care", {A, B, Q, R}, 3;  "care", {A, B, Q, R, S}, 3;  "care", {A, B, Q, R, S, E}, 3;
  "dare", {A, B, Q, R}, 3;  "dare", {A, B, Q, R, [], E}, 3;  "dare", {A, B, Q, 0 * R}, 2;
  "lqr", {A, B, Q, R}, 3;  "lqr", {A, B, Q, R, S}, 3;  "dlqr", {A, B, Q, R, S}, 3;
  "lqe", {A, B, C, R, R}, 3;  "lqe", {A, B, C, R, R, N}, 3;  "lqe", {A, [], C, Q, R}, 3;
  "dlqe", {A, B, C, R, R}, 4;  "dlqe", {A, B, C, R, R, N}, 4;
  "lyap", {A, Q}, 1;  "lyap", {A, F, B}, 1;  "lyap", {A, Q, [], E}, 1;
  "dlyap", {A, Q}, 1;  "dlyap", {A, F, B}, 1;  "dlyap", {A, Q, [], E}, 1;
  "lyapchol", {stable, B}, 1;  "lyapchol", {stable, B, E}, 1;
  "dlyapchol", {stable, B}, 1;  "dlyapchol", {stable, B, E}, 1;
  "sylvester", {A, F, B}, 1;
};
for k = 1:rows(calls)
  outputs = cell(1, calls{k, 3});
  [outputs{:}] = feval(calls{k, 1}, calls{k, 2}{:});
  calls{k, 3} = outputs;
end
versions = ["Octave " version() ", control " pkg("list", "control"){1}.version];
save("-v7", "answers.mat", "calls", "versions");

% One problem in each format, with the X of care.
X = care(A, B, Q, R, S, E);
for format = {"text", "v4", "v6", "v7"}
  save(["-" format{1}], ["plant_" format{1} ".mat"], "A", "B", "Q", "R", "S", "E", "X");
end

% A workspace as people leave it: other letter case, special kinds of matrix, other variables.
a = sparse(A);
b = int8(B);
q = eye(3);
r = single(R);
e = eye(3)(:, [2 3 1]);
Ts = 0.1;
X = dare(A, B, q, R, [], full(e));
notes = "two lines,\n# name: A";
settings = struct("A", 1, "inner", {{1, "B", struct("Q", 2)}});
grid = 0:0.25:1;
saved = {"notes", "a", "settings", "b", "q", "grid", "r", "e", "Ts", "X"};
save("-v7", "workspace_v7.mat", saved{:});
handle = @(x) Ts * x;
sys = ss(A, B, C, 0);
save("-text", "workspace_text.mat", "handle", "sys", saved{:});
save("-text", "object_text.mat", "sys", "Q");

% Octave's solvers take no complex data, so this one has a closed form.
A = diag([1i, 3i]);
B = complex(eye(2) + 0);
Q = 4;
X = 2 * eye(2);
save("-text", "complex_text.mat", "A", "B", "Q", "X");
