!> The residual of a Riccati equation, with the gain and the closed loop, in extended precision.
module residuals
   use dense_dp, only: congruence, frobenius, identity, mirror_upper, multiply, times
   use inverse_dp, only: invert
   use kinds, only: dp
   use multifold, only: add_matrix, add_transpose, set_multifold, transposed_limbs, widened
   use multifold_inverse, only: invert_multifold
   use problems, only: riccati_problem, with_rest
   use products, only: add_product, finest_level, multifold_product, plain, product_error
   implicit none
   private
   public :: evaluate, notice_zero_solution, multifold_loop, gain_change, loop_change, times_e

   !> What an X implies.
   type, public :: feedback
      !> The multifold K'. Its columns are long, which those of K are not.
      real(dp), allocatable :: kt(:, :, :)
      !> A - BK + GXE: rounded if X is twofold, and else with its limbs.
      real(dp), allocatable :: loop(:, :, :)
      !> The inverse of R, or of R + B'XB in discrete time, and its condition number.
      real(dp), allocatable :: weight_inverse(:, :)
      real(dp) :: weight_condition = 1
      !> The gain cancels a huge A, and the closed loop was solved for, not found as a difference.
      logical :: cancels = .false.
   end type feedback

contains

   !> The feedback of the multifold X, and its residual. In a periodic equation, the `next` X is
   !> subtracted in place of X itself. Not `ok` if the gain cannot be found.
   subroutine evaluate(p, x, level, f, ok, residual, next)
      type(riccati_problem), intent(in) :: p
      real(dp), intent(in), contiguous :: x(:, :, :)
      integer, intent(in) :: level
      type(feedback), intent(inout) :: f
      logical, intent(out) :: ok
      real(dp), intent(out), contiguous, optional :: residual(:, :, :)
      real(dp), intent(in), contiguous, optional :: next(:, :, :)
      real(dp), allocatable :: xe(:, :, :)
      integer :: limb

      if (allocated(f%kt)) then
         if (size(f%kt, 3) /= size(x, 3)) f = feedback()
      end if
      if (.not. allocated(f%kt)) then
         allocate (f%kt(p%n, p%m, size(x, 3)))
         allocate (f%loop(p%n, p%n, merge(1, size(x, 3), size(x, 3) == 2)))
      end if
      if (p%discrete) call discrete_terms(p, x, level, f, ok, residual)
      if (p%discrete .and. .not. (ok .and. present(residual))) return
      if (allocated(p%e)) then
         allocate (xe(p%n, p%n, size(x, 3)), source=0.0_dp)
         call add_product(xe, 1, "NN", x, p%e, level)
         if (allocated(p%rest%e)) call add_matrix(xe, times("NN", x(:, :, 1), p%rest%e))
         if (p%discrete) call add_product(residual, -1, "TN", xe, p%e, level, upper=.true.)
         if (.not. p%discrete) call continuous_terms(p, xe, level, f, ok, residual)
      else if (present(next)) then
         call add_matrix(residual, next, -1)
      else
         if (p%discrete) call add_matrix(residual, x, -1)
         if (.not. p%discrete) call continuous_terms(p, x, level, f, ok, residual)
      end if
      if (.not. (ok .and. present(residual))) return
      call add_matrix(residual, p%q)
      if (allocated(p%rest%q)) call add_matrix(residual, p%rest%q)
      do limb = 1, size(x, 3)
         call mirror_upper(residual(:, :, limb))
      end do
   end subroutine evaluate

   !> The upper triangle of A'XE + E'XA + E'XGXE - N'K, where N' = E'XB + S and RK = N.
   subroutine continuous_terms(p, xe, level, f, ok, total)
      type(riccati_problem), intent(in) :: p
      real(dp), intent(in), contiguous :: xe(:, :, :)
      integer, intent(in) :: level
      type(feedback), intent(inout) :: f
      logical, intent(out) :: ok
      real(dp), intent(out), contiguous, optional :: total(:, :, :)
      real(dp), allocatable :: nt(:, :, :), gxe(:, :, :)
      character(2) :: ops

      ! Without E, XE is its own transpose, and faster to read as it is.
      ops = merge("TN", "NN", allocated(p%e))
      call start_with_cross_term(p, size(xe, 3), nt)
      call add_product(nt, 1, ops, xe, p%b, level)
      if (allocated(p%rest%b)) call add_matrix(nt, times(ops, xe(:, :, 1), p%rest%b))
      call solve_for_gain(with_rest(p%r, p%rest%r, 1), nt, level, f, ok)
      if (.not. ok) return
      call set_multifold(f%loop, p%a)
      call add_product(f%loop, -1, "NT", p%b, f%kt, merge(plain, level, size(f%loop, 3) == 1))
      if (allocated(p%g)) then
         allocate (gxe(p%n, p%n, size(xe, 3)), source=0.0_dp)
         call add_product(gxe, 1, "NN", p%g, xe, level)
         call add_matrix(f%loop, gxe)
      end if
      if (.not. present(total)) return
      total = 0
      call add_product(total, 1, ops, xe, p%a, level)
      if (allocated(p%rest%a)) call add_matrix(total, times(ops, xe(:, :, 1), p%rest%a))
      call add_transpose(total)
      call add_product(total, -1, "NT", nt, f%kt, level, upper=.true.)
      if (allocated(p%g)) call add_product(total, 1, "TN", xe, gxe, level, upper=.true.)
   end subroutine continuous_terms

   !> The upper triangle of F'XF + K'RK - SK - K'S', where F = A - BK and (R + B'XB)K = B'XA + S'.
   !> In this form an error in K counts only squared, and a large A does not cancel.
   subroutine discrete_terms(p, x, level, f, ok, total)
      type(riccati_problem), intent(in) :: p
      real(dp), intent(in), contiguous :: x(:, :, :)
      integer, intent(in) :: level
      type(feedback), intent(inout) :: f
      logical, intent(out) :: ok
      real(dp), intent(out), contiguous, optional :: total(:, :, :)
      ! An A that is this many times the closed loop leaves too few digits in their difference.
      real(dp), parameter :: huge_a = 1e8_dp
      real(dp), allocatable :: xb(:, :, :), weight(:, :, :), nt(:, :, :), loop(:, :, :)
      real(dp), allocatable :: x_loop(:, :, :)
      integer :: limbs

      limbs = size(x, 3)
      allocate (xb(p%n, p%m, limbs), source=0.0_dp)
      call add_product(xb, 1, "NN", x, p%b, level)
      weight = with_rest(p%r, p%rest%r, limbs)
      call add_product(weight, 1, "TN", xb, p%b, level)
      call start_with_cross_term(p, limbs, nt)
      call add_product(nt, 1, "TN", p%a, xb, level)
      call solve_for_gain(weight, nt, level, f, ok)
      if (.not. ok) return
      loop = widened(p%a, limbs)
      call add_product(loop, -1, "NT", p%b, f%kt, level)
      f%cancels = level >= finest_level(p%n, limbs)
      if (f%cancels) f%cancels = frobenius(p%a) > huge_a*max(1.0_dp, frobenius(loop(:, :, 1)))
      if (f%cancels) call solve_for_closed_loop(p, xb, loop, f%kt, ok)
      f%loop = loop(:, :, :size(f%loop, 3))
      if (.not. present(total)) return

      allocate (x_loop(p%n, p%n, limbs), source=0.0_dp)
      call add_product(x_loop, 1, "NN", x, loop, level)
      total = 0
      call add_product(total, 1, "TN", x_loop, loop, level, upper=.true.)
      if (allocated(p%s)) then
         call start_with_cross_term(p, limbs, nt)
         nt = -nt
         call add_product(total, 1, "NT", f%kt, nt, level, upper=.true.)
      else
         nt = 0
      end if
      call add_product(nt, 1, "NN", f%kt, p%r, level)
      if (allocated(p%rest%r)) call add_product(nt, 1, "NN", f%kt, p%rest%r, level)
      call add_product(total, 1, "NT", nt, f%kt, level, upper=.true.)
   end subroutine discrete_terms

   subroutine start_with_cross_term(p, limbs, nt)
      type(riccati_problem), intent(in) :: p
      integer, intent(in) :: limbs
      real(dp), allocatable, intent(out) :: nt(:, :, :)

      allocate (nt(p%n, p%m, limbs), source=0.0_dp)
      if (allocated(p%s)) nt(:, :, 1) = p%s
      if (allocated(p%rest%s)) nt(:, :, 2) = p%rest%s
   end subroutine start_with_cross_term

   !> K from weight K = N, by iterative refinement. That takes the inverse in working precision
   !> where it has some digits, and K only two limbs. Not `ok` if the weight is singular.
   subroutine solve_for_gain(weight, nt, level, f, ok)
      real(dp), intent(in), contiguous :: weight(:, :, :), nt(:, :, :)
      integer, intent(in) :: level
      type(feedback), intent(inout) :: f
      logical, intent(out) :: ok
      ! Up to this condition number, each pass gains two digits or more.
      real(dp), parameter :: well_conditioned = 1e13_dp
      integer, parameter :: max_passes = 16
      real(dp), allocatable :: work(:, :, :), inverse(:, :, :)
      real(dp) :: change, previous
      integer :: pass

      f%weight_inverse = weight(:, :, 1)
      call invert(f%weight_inverse, ok)
      if (ok) call note_condition()
      if (level /= plain .and. (size(nt, 3) > 2 .or. .not. (ok .and. f%weight_condition < &
                                                            well_conditioned))) then
         inverse = widened(weight, size(nt, 3))
         call invert_multifold(inverse, ok)
         if (.not. ok) return
         f%weight_inverse = inverse(:, :, 1)
         call note_condition()
         f%kt = multifold_product("NT", nt, inverse)
         work = nt
         call add_product(work, -1, "NT", f%kt, weight, level)
         call add_matrix(f%kt, multifold_product("NT", work, inverse))
         return
      end if
      if (.not. ok) return
      call multiply("NT", nt(:, :, 1), f%weight_inverse, f%kt(:, :, 1))
      f%kt(:, :, 2:) = 0
      previous = 1
      do pass = 1, merge(0, max_passes, level == plain)
         work = nt
         call add_product(work, -1, "NT", f%kt, weight, level)
         call multiply("NT", work(:, :, 1), f%weight_inverse, work(:, :, 2))
         call add_matrix(f%kt, work(:, :, 2))
         change = frobenius(work(:, :, 2))/max(frobenius(f%kt(:, :, 1)), tiny(change))
         if (change*(change/previous) <= 4*product_error(level, size(nt, 2), 2)) return
         if (pass > 1 .and. .not. change < previous/2) return
         previous = change
      end do

   contains

      subroutine note_condition()
         f%weight_condition = frobenius(weight(:, :, 1))*frobenius(f%weight_inverse) &
                              /max(1, size(nt, 2))
      end subroutine note_condition
   end subroutine solve_for_gain

   !> Solves [I B; B'X -R] [F; K] = [A; -S'] for the closed loop F. Where A - BK would cancel more
   !> digits than there are, the second block row still fixes F.
   subroutine solve_for_closed_loop(p, xb, loop, kt, ok)
      type(riccati_problem), intent(in) :: p
      real(dp), intent(in), contiguous :: xb(:, :, :)
      real(dp), intent(inout), contiguous :: loop(:, :, :), kt(:, :, :)
      logical, intent(out) :: ok
      ! The last step in F must be far below the last bit of the residual.
      real(dp), parameter :: needed = 1e-20_dp
      real(dp), allocatable :: system(:, :, :), inverse(:, :, :), both(:, :, :), defect(:, :, :)
      integer, parameter :: passes = 4
      integer :: pass

      associate (n => p%n, order => p%n + p%m, limbs => size(xb, 3))
         allocate (system(order, order, limbs), both(order, n, limbs), defect(order, n, limbs), &
                   source=0.0_dp)
         system(:n, :n, 1) = identity(n)
         system(:n, n + 1:, 1) = p%b
         system(n + 1:, :n, :) = transposed_limbs(xb)
         system(n + 1:, n + 1:, :) = -with_rest(p%r, p%rest%r, limbs)
         inverse = system
         call invert_multifold(inverse, ok)
         if (.not. ok) return
         do pass = 1, passes
            defect = 0
            defect(:n, :, 1) = p%a
            if (allocated(p%s)) defect(n + 1:, :, :) = -transposed_limbs(with_rest(p%s, p%rest%s, &
                                                                                   limbs))
            call add_product(defect, -1, "NN", system, both, finest_level(order, limbs))
            defect = multifold_product("NN", inverse, defect)
            call add_matrix(both, defect)
         end do
         loop = both(:n, :, :)
         kt = transposed_limbs(both(n + 1:, :, :))
         ok = frobenius(defect(:n, :, 1)) <= needed
      end associate
   end subroutine solve_for_closed_loop

   !> For the residual of X = 0. Where Q = S R^-1 S', as in a model in innovations form, that is a
   !> solution, and the noise of its residual must not pass for one.
   subroutine notice_zero_solution(p, f, residual)
      type(riccati_problem), intent(in) :: p
      type(feedback), intent(in) :: f
      real(dp), intent(inout) :: residual(:, :, :)
      ! The roundings in K'RK, for each input.
      integer, parameter :: roundings = 64

      associate (terms => congruence("N", abs(f%kt(:, :, 1)), abs(p%r)), &
                 precision => epsilon(residual)**size(residual, 3))
         if (all(abs(residual(:, :, 1)) <= roundings*(p%m + 1)*precision*terms)) residual = 0
      end associate
   end subroutine notice_zero_solution

   !> The first-order change in K' when X changes by D.
   function gain_change(p, f, d) result(dkt)
      type(riccati_problem), intent(in) :: p
      type(feedback), intent(in) :: f
      real(dp), intent(in), contiguous :: d(:, :)
      real(dp), allocatable :: dkt(:, :)

      dkt = times("NN", d, p%b)
      if (p%discrete) then
         dkt = times("TN", f%loop(:, :, 1), dkt)
      else if (allocated(p%e)) then
         dkt = times("TN", p%e, dkt)
      end if
      dkt = times("NT", dkt, f%weight_inverse)
   end function gain_change

   !> The change in the closed loop that those two make.
   function loop_change(p, d, dkt) result(change)
      type(riccati_problem), intent(in) :: p
      real(dp), intent(in), contiguous :: d(:, :), dkt(:, :)
      real(dp), allocatable :: change(:, :)

      allocate (change, mold=d)
      call multiply("NT", p%b, dkt, change, -1.0_dp)
      if (allocated(p%g)) call multiply("NN", p%g, times_e(p, d), change, beta=1.0_dp)
   end function loop_change

   !> A - BK + GXE, to the precision of the multifold X and K'.
   function multifold_loop(p, x, kt) result(loop)
      type(riccati_problem), intent(in) :: p
      real(dp), intent(in), contiguous :: x(:, :, :), kt(:, :, :)
      real(dp), allocatable :: loop(:, :, :), gx(:, :, :)

      loop = widened(p%a, size(kt, 3))
      call add_product(loop, -1, "NT", p%b, kt, finest_level(p%n, size(kt, 3)))
      if (.not. allocated(p%g)) return
      gx = multifold_product("NN", widened(p%g, 1), x)
      if (allocated(p%e)) gx = multifold_product("NN", gx, widened(p%e, 1))
      call add_matrix(loop, gx)
   end function multifold_loop

   !> Y E.
   function times_e(p, y) result(ye)
      type(riccati_problem), intent(in) :: p
      real(dp), intent(in), contiguous :: y(:, :)
      real(dp), allocatable :: ye(:, :)

      if (allocated(p%e)) then
         ye = times("NN", y, p%e)
      else
         ye = y
      end if
   end function times_e
end module residuals
