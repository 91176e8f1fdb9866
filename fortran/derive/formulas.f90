!> Each equation as a list of matrix products, which sweeps.f90 can evaluate and differentiate.
!>
!> A Riccati equation has the unknowns X and K, and a residual for each. With P = XE in continuous
!> time and P = XF in discrete time, and the closed loop F = A - BK + GP, they are
!>
!>   of K:  B'P + S' - RK
!>   of X:  the symmetric part of Q + (RK - 2S')'K + 2F'P - P'GP,
!>          or of Q + (RK - 2S')'K + F'P - E'XE.
!>
!> At the solution the second does not change to first order with K. So X can be corrected first, by
!> a Lyapunov equation in F, and then K, by the weight W = R or W = R + B'XB.
module formulas
   implicit none
   private
   public :: riccati_formula, linear_formula

   !> The variables: the data, in the order in which they are packed; the unknowns; their residuals;
   !> intermediate results; and the identity.
   integer, parameter, public :: a = 1, b = 2, q = 3, r = 4, s = 5, e = 6, g = 7, x = 8, k = 9
   integer, parameter, public :: residual_x = 10, residual_k = 11, f = 12, w = 13
   integer, parameter :: p = 14, u = 15, v = 16, xb = 17
   integer, parameter, public :: one = 18, variables = 18
   !> The data of a linear equation take the same places.
   integer, parameter, public :: c = 3, l = 4, m = 5

   !> total = total + factor op(left) op(right), where `ops` has "N" or "T" for each factor.
   type, public :: term
      integer :: total, factor, left, right
      character(2) :: ops = "NN"
   end type term

contains

   !> The closed loop, the weight of the gain, and the residuals of X and K, as sums of products.
   function riccati_formula(discrete) result(terms)
      logical, intent(in) :: discrete
      type(term), allocatable :: terms(:)
      type(term), parameter :: first(*) = [term(f, 1, a, one), term(f, -1, b, k), &
                                           term(w, 1, r, one), term(u, 1, r, k)]
      type(term), parameter :: in_continuous_time(*) = [ &
                               term(p, 1, x, e), term(v, 1, g, p), term(f, 1, v, one), &
                               term(residual_x, 2, f, p, "TN"), term(residual_x, -1, p, v, "TN")]
      type(term), parameter :: in_discrete_time(*) = [ &
                               term(p, 1, x, f), term(v, 1, x, e), term(xb, 1, x, b), &
                               term(w, 1, b, xb, "TN"), term(residual_x, 1, f, p, "TN"), &
                               term(residual_x, -1, e, v, "TN")]
      type(term), parameter :: last(*) = [ &
                               term(residual_x, 1, q, one), term(residual_x, 1, u, k, "TN"), &
                               term(residual_x, -2, s, k), term(residual_k, 1, b, p, "TN"), &
                               term(residual_k, 1, s, one, "TN"), term(residual_k, -1, u, one)]

      if (discrete) then
         terms = [first, in_discrete_time, last]
      else
         terms = [first, in_continuous_time, last]
      end if
   end function riccati_formula

   !> AXM + LXB + C, or in discrete time AXB - LXM + C. In a Lyapunov equation, B = A' and M = L'.
   pure function linear_formula(discrete, is_lyapunov) result(terms)
      logical, intent(in) :: discrete, is_lyapunov
      type(term), allocatable :: terms(:)

      associate (ops => merge("NT", "NN", is_lyapunov))
         terms = [term(u, 1, x, merge(a, b, is_lyapunov), ops), &
                  term(v, 1, x, merge(l, m, is_lyapunov), ops), term(residual_x, 1, c, one), &
                  term(residual_x, 1, a, merge(u, v, discrete)), &
                  term(residual_x, merge(-1, 1, discrete), l, merge(v, u, discrete))]
      end associate
   end function linear_formula
end module formulas
